//! Our reader against redb's own.

use std::ops::ControlFlow;

use fastrand::Rng;
use redb::backends::InMemoryBackend;
use redb::{Builder, StorageBackend};

use super::*;
use crate::tree::RedbSnapshot;
use crate::wal::BaseSnapshot;
use crate::{Direction, Span};

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

fn scan(snapshot: &dyn Snapshot, span: Span<'_>, direction: Direction, limit: usize) -> Rows {
    let mut rows = Rows::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        rows.push((key.into(), value.into()));
        if rows.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    snapshot.scan(span, direction, &mut visit).unwrap();
    rows
}

fn redb_on_a_copy(file: &dyn File) -> redb::Database {
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read(0, &mut bytes).unwrap();
    let copy = InMemoryBackend::new();
    copy.set_len(bytes.len() as u64).unwrap();
    copy.write(0, &bytes).unwrap();
    Builder::new().create_with_backend(copy).unwrap()
}

/// A long common prefix makes long routing keys, and so a deep tree.
fn compare_on_a_random_tree(seed: u64, prefix_bytes: usize, batch_keys: usize, value_bytes: usize) {
    let (_directory, disk) = os_disk();
    let (mapped, mut tree) = create(&disk);
    let unmapped = TreeFile::new(raw(&disk), false, CACHE_BYTES).unwrap();
    let random = &mut Rng::with_seed(seed);
    let key = |random: &mut Rng| {
        let mut key =
            vec![b'p'; if random.u8(..8) == 0 { random.usize(..=prefix_bytes) } else { prefix_bytes }];
        key.extend((0..random.usize(1..8)).map(|_| [0, 1, b'p', 0xff][random.usize(..4)]));
        key
    };
    let mut model = Model::default();
    for step in 0..7 {
        let mut batch = Batch::new();
        for _ in 0..batch_keys {
            let most = [0, value_bytes / 50, value_bytes][random.usize(..3)];
            let mut value = vec![0; random.usize(..=most)];
            random.fill(&mut value);
            batch.insert(key(random).into(), (random.u8(..4) > 0).then(|| value.into()));
        }
        if step == 5 {
            batch = model.0.keys().map(|key| (key[..].into(), None)).collect();
        }
        apply(&mut tree, &batch, step).unwrap();
        model.apply(&batch);
        if step == 3 {
            assert!(tree.try_compact().unwrap());
        }
        let redb = redb_on_a_copy(&*raw(&disk));
        let theirs = RedbSnapshot::new(&redb).unwrap();
        for ours in [mapped.snapshot().unwrap(), unmapped.snapshot().unwrap()] {
            assert_eq!((ours.rows().unwrap(), ours.progress().applied), (model.0.len(), step));
            assert!(Model::of(&ours).unwrap() == model);
            let keys: Vec<_> = (0..200).map(|_| key(random)).chain(model.0.keys().cloned()).collect();
            ours.prefetch(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), &[]).unwrap();
            for key in &keys {
                assert!(get(&ours, key).unwrap() == get(&theirs, key).unwrap());
            }
            for _ in 0..30 {
                let [start, end] = [0; 2].map(|_| &keys[random.usize(..keys.len())][..]);
                let (span, limit) = (Span { start, end }, [1, 40, usize::MAX][random.usize(..3)]);
                for direction in [Direction::Forward, Direction::Reverse] {
                    assert!(scan(&ours, span, direction, limit) == scan(&theirs, span, direction, limit));
                }
            }
            let (mut reached, mut resumed) = (Vec::new(), Vec::new());
            let mut visit_one = |key: &[u8], _: &[u8]| {
                resumed.push(key.to_vec());
                ControlFlow::Break(())
            };
            while ours.scan_after(&mut reached, &mut visit_one).unwrap().is_break() {}
            assert!(resumed.iter().eq(model.0.keys()));
        }
        assert_eq!(mapped.verify().unwrap(), [""; 0]);
    }
}

#[test]
fn many_small_rows_read_as_redb_reads_them() {
    compare_on_a_random_tree(1, 0, 4000, 300);
    compare_on_a_random_tree(2, 21, 2000, 0);
}

#[test]
fn a_deep_tree_of_long_keys_reads_as_redb_reads_it() {
    compare_on_a_random_tree(3, 1200, 300, 50);
    compare_on_a_random_tree(4, 16_000, 40, 50);
}

#[test]
fn values_of_many_pages_read_as_redb_reads_them() {
    compare_on_a_random_tree(5, 3, 12, 600_000);
}

/// Filling a region takes 4 GiB, so a page is moved there by hand, in a sparse file.
#[test]
#[cfg(unix)]
fn a_page_in_a_later_region_is_where_redb_looks_for_it() {
    use crate::tree::header::Header;

    let (directory, disk) = os_disk();
    let (file, mut tree) = create(&disk);
    write_round(&mut tree, 0..100, 1);
    tree.close().unwrap();
    let (raw, mut page) = (raw(&disk), [0; 4096]);
    let mut header = Header::read(&*raw).unwrap();
    raw.read(header.primary().unwrap().user_root.unwrap().offset, &mut page).unwrap();
    raw.write(4096 + (2 << 32) + 5 * 4096, &page).unwrap();
    header.0[24..32].copy_from_slice(&[2, 0, 0, 0, 6, 0, 0, 0]);
    let slot_offset = 64 + 128 * usize::from(header.0[FLAGS] & PRIMARY);
    let slot = &mut header.0[slot_offset..][..128];
    slot[8..16].copy_from_slice(&(2 << 20 | 5u64).to_le_bytes());
    let checksum = xxhash_rust::xxh3::xxh3_128(&slot[..112]);
    slot[112..].copy_from_slice(&checksum.to_le_bytes());
    raw.write(0, &header.0).unwrap();

    let redb = Builder::new().open_read_only(directory.path().join(NAME)).unwrap();
    assert!(Model::of(&RedbSnapshot::new(&redb).unwrap()).unwrap() == model_of(&round(0..100, 1)));
    drop(redb);
    assert_eq!(whole_round(&file.snapshot().unwrap(), 0..100), 1);
}

#[test]
fn snapshots_follow_a_file_that_grows_and_shrinks() {
    let (_directory, disk) = os_disk();
    let (_, mut tree) = create(&disk);
    let reader = handle(&disk, Access::Read);
    write_round(&mut tree, 0..10, 1);
    let small = reader.snapshot().unwrap();
    write_round(&mut tree, 0..80_000, 2);
    assert_eq!(whole_round(&reader.snapshot().unwrap(), 0..80_000), 2);
    assert_eq!(whole_round(&small, 0..10), 1);
    drop(small);
    apply(&mut tree, &round(10..80_000, 0).into_keys().map(|key| (key, None)).collect(), 2).unwrap();
    assert!(tree.try_compact().unwrap());
    assert!(cfg!(windows) || raw(&disk).size().unwrap() < 100 << 10);
    assert_eq!(whole_round(&reader.snapshot().unwrap(), 0..10), 2);
}
