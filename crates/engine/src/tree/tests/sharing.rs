//! Readers beside a writer, and writers that take turns.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;

use super::*;
use crate::disk::simulated::Operation;

const KEYS: Range<u32> = 0..600;

#[test]
fn a_pin_keeps_its_pages_and_refuses_compaction_until_its_last_snapshot_drops() {
    let (_directory, disk) = os_disk();
    let (own, mut tree) = create(&disk);
    for reader in [own.clone(), handle(&disk, Access::Read)] {
        write_round(&mut tree, KEYS, 1);
        let (first, second) = (reader.snapshot().unwrap(), reader.snapshot().unwrap());
        drop(first);
        for number in 2..10 {
            write_round(&mut tree, KEYS, number);
            if number == 5 {
                tree.discard();
                tree = Tree::open(&own, CACHE_BYTES).unwrap();
            }
        }
        assert!(own.has_pins().unwrap() && !tree.try_compact().unwrap());
        assert_eq!(whole_round(&second, KEYS), 1);
        drop(second);
        assert!(!own.has_pins().unwrap() && tree.try_compact().unwrap());
    }
}

#[test]
fn readers_and_verify_see_whole_commits_beside_a_writer_that_also_compacts() {
    let (_directory, disk) = os_disk();
    let (_, mut tree) = create(&disk);
    write_round(&mut tree, KEYS, 0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for number in 1..=60 {
                write_round(&mut tree, KEYS, number);
                tree.try_compact().unwrap();
            }
        });
        let (reader, mut last) = (handle(&disk, Access::Read), 0);
        while !writer.is_finished() {
            let number = whole_round(&reader.snapshot().unwrap(), KEYS);
            assert!(number >= std::mem::replace(&mut last, number));
            assert_eq!(reader.verify().unwrap(), [""; 0]);
            thread::sleep(std::time::Duration::from_millis(1));
        }
        assert_eq!(whole_round(&reader.snapshot().unwrap(), KEYS), 60);
    });
}

/// Runs a hook before each of the writer's syncs, and can refuse to shrink as Windows does.
struct Hooked<F> {
    file: Arc<dyn File>,
    can_shrink: bool,
    before_sync: F,
}

impl<F: Fn() + Send + Sync> File for Hooked<F> {
    fn size(&self) -> std::io::Result<u64> {
        self.file.size()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::io::Result<()> {
        self.file.read(offset, out)
    }

    fn write(&self, offset: u64, data: &[u8]) -> std::io::Result<()> {
        self.file.write(offset, data)
    }

    fn resize(&self, size: u64) -> std::io::Result<()> {
        let is_refused = !self.can_shrink && size < self.size()?;
        if is_refused { Err(std::io::ErrorKind::Other.into()) } else { self.file.resize(size) }
    }

    fn sync(&self) -> std::io::Result<()> {
        (self.before_sync)();
        self.file.sync()
    }

    fn is_locked(&self, range: Range<u64>) -> std::io::Result<bool> {
        self.file.is_locked(range)
    }
}

fn hooked_writer(disk: &dyn Disk, can_shrink: bool, before_sync: impl Fn() + Send + Sync + 'static) -> Tree {
    let file = Hooked { file: raw(disk), can_shrink, before_sync };
    Tree::open(&TreeFile::new(Arc::new(file), false, CACHE_BYTES).unwrap(), CACHE_BYTES).unwrap()
}

#[test]
fn a_reader_never_sees_a_commit_that_a_power_cut_could_take() {
    let disk = SimulatedDisk::new(1);
    write_round(&mut create(&disk).1, KEYS, 0);
    let (reader, cut, (sender, seen)) = (handle(&disk, Access::Read), disk.clone(), mpsc::channel());
    let mut tree = hooked_writer(&disk, true, move || {
        let shown = whole_round(&reader.snapshot().unwrap(), KEYS);
        for _ in 0..8 {
            let survivor = handle(&cut.power_cut(), Access::Write);
            Tree::open(&survivor, CACHE_BYTES).unwrap();
            assert!(whole_round(&survivor.snapshot().unwrap(), KEYS) >= shown);
        }
        sender.send(shown).unwrap();
    });
    for number in 1..4 {
        write_round(&mut tree, KEYS, number);
        for _ in 0..8 {
            assert_eq!(
                whole_round(&handle(&disk.power_cut(), Access::Read).snapshot().unwrap(), KEYS),
                number
            );
        }
    }
    assert_eq!(seen.try_iter().last(), Some(3));
}

#[test]
fn a_snapshot_that_is_taken_during_a_compaction_stays_right_and_ends_it() {
    let disk = SimulatedDisk::new(1);
    write_round(&mut create(&disk).1, KEYS, 0);
    let (reader, (sender, taken)) = (handle(&disk, Access::Read), mpsc::channel());
    let is_armed = Arc::new(AtomicBool::new(false));
    let trigger = is_armed.clone();
    let mut tree = hooked_writer(&disk, true, move || {
        if trigger.swap(false, Relaxed) {
            sender.send(reader.snapshot().unwrap()).unwrap();
        }
    });
    write_round(&mut tree, KEYS, 1);
    is_armed.store(true, Relaxed);
    assert!(!tree.try_compact().unwrap());
    write_round(&mut tree, KEYS, 2);
    assert_eq!(whole_round(&taken.recv().unwrap(), KEYS), 1);
    assert!(tree.try_compact().unwrap());
}

#[test]
fn a_file_that_cannot_shrink_loses_nothing() {
    let disk = SimulatedDisk::new(1);
    write_round(&mut create(&disk).1, 0..20_000, 0);
    let (reader, size) = (handle(&disk, Access::Read), raw(&disk).size().unwrap());
    let mut tree = hooked_writer(&disk, false, || ());
    apply(&mut tree, &round(0..20_000, 0).into_keys().map(|key| (key, None)).collect(), 1).unwrap();
    assert!(tree.try_compact().unwrap());
    write_round(&mut tree, KEYS, 2);
    tree.close().unwrap();
    assert!(raw(&disk).size().unwrap() >= size);
    assert_eq!(reader.verify().unwrap(), [""; 0]);
    assert_eq!(whole_round(&reader.snapshot().unwrap(), KEYS), 2);
    let mut tree = hooked_writer(&disk, true, || ());
    write_round(&mut tree, KEYS, 3);
    assert!(tree.try_compact().unwrap());
    assert!(raw(&disk).size().unwrap() < size);
    assert_eq!(whole_round(&reader.snapshot().unwrap(), KEYS), 3);
}

#[test]
fn a_writer_is_stale_once_another_has_opened_the_file_and_then_writes_nothing() {
    let disk = SimulatedDisk::new(1);
    let (file, mut first) = create(&disk);
    write_round(&mut first, KEYS, 1);
    assert!(first.is_current().unwrap());
    let mut second = Tree::open(&handle(&disk, Access::Write), CACHE_BYTES).unwrap();
    assert!(!first.is_current().unwrap() && second.is_current().unwrap());
    write_round(&mut second, KEYS, 2);

    let changed = Arc::new(AtomicBool::new(false));
    let flag = changed.clone();
    disk.fail(move |operation, _| {
        flag.fetch_or(operation != Operation::Read, Relaxed);
        None
    });
    drop(first);
    second.discard();
    assert!(!changed.load(Relaxed));
    assert_eq!(whole_round(&file.snapshot().unwrap(), KEYS), 2);
}

#[test]
fn closing_releases_the_file_and_its_pins_under_a_running_reader() {
    let (_directory, disk) = os_disk();
    let (other, mut tree) = create(&disk);
    write_round(&mut tree, KEYS, 1);
    let file = raw(&disk);
    let reader = TreeFile::new(file.clone(), true, CACHE_BYTES).unwrap();
    let snapshot = reader.snapshot().unwrap();
    let (sender, started) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| {
            let error = loop {
                match Model::of(&snapshot) {
                    Ok(found) => assert!(found == model_of(&round(KEYS, 1))),
                    Err(error) => break error,
                }
                sender.send(()).unwrap();
            };
            assert!(matches!(error, Error::SnapshotExpired));
        });
        started.recv().unwrap();
        reader.close();
    });
    assert_eq!(Arc::strong_count(&file), 1);
    assert!(!other.has_pins().unwrap());
    assert!(matches!(reader.snapshot(), Err(Error::Closed)));
}
