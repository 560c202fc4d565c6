use cairnkv_engine::Durability::Full;
use cairnkv_engine::Error;
use cairnkv_engine::btree::{FILES, HELD_FILES};
use cairnkv_engine::disk::{Access, Disk};

use crate::*;

fn closed_database() -> SimulatedDisk {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    write(&engine, Full, &numbered(0..1000)).unwrap();
    put(&engine, Full, "needle").unwrap();
    engine.compact(Duration::ZERO).unwrap();
    disk
}

#[test]
fn a_missing_or_emptied_file_is_corruption_and_never_an_empty_database() {
    let disk = closed_database();
    assert!(disk.files().keys().all(|name| FILES.contains(&name.as_str())));
    for &name in HELD_FILES {
        let mut without = disk.files();
        without.remove(name);
        for damaged in [SimulatedDisk::with_files(0, without), edited(&disk, name, Vec::clear)] {
            for options in [existing(), quiet(), Options { read_only: true, ..quiet() }] {
                assert!(matches!(open(&damaged, options), Err(Error::Corrupted(_))), "{name}");
            }
        }
    }
    assert!(matches!(open(&SimulatedDisk::new(0), existing()), Err(Error::Corrupted(_))));
}

#[test]
fn verify_reports_a_flipped_bit_in_the_tree_and_changes_nothing() {
    let disk = edited(&closed_database(), TREE, |tree| flip(tree, b"value of needle"));
    let engine = open(&disk, existing()).unwrap();
    let before = disk.files();
    assert_eq!(engine.verify().unwrap().len(), 1);
    assert!(disk.files() == before);
}

#[test]
fn verify_reports_a_damaged_log_entry() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    put(&engine, Full, "a").unwrap();
    disk.open(FIRST_LOG, Access::Write).unwrap().write(1024 + 42, b"?").unwrap();
    assert_eq!(engine.verify().unwrap(), ["the entry at byte 1024 of redo-0.log fails its checksum"]);
}

#[test]
fn any_overwritten_page_gives_the_right_rows_or_corruption() {
    let disk = closed_database();
    let expected = contents(&open(&disk, existing()).unwrap());
    let mut noticed = 0;
    for page in 0..disk.files()[TREE].len() / 4096 {
        let disk = edited(&disk, TREE, |tree| tree[page * 4096..][..4096].fill(0xee));
        let outcome = open(&disk, busy()).and_then(|engine| {
            let found = Model::of(&*engine.snapshot()?);
            // Takes the checkpointer through the damaged page as well.
            write(&engine, Full, &numbered(0..1000))?;
            engine.compact(Duration::ZERO)?;
            found
        });
        match outcome {
            Ok(found) => assert!(found == expected, "page {page}"),
            Err(Error::Corrupted(_)) => noticed += 1,
            Err(error) => panic!("page {page}: {error:?}"),
        }
    }
    assert!(noticed > 20);
}

const PAGE_BYTES: usize = 4096;

/// The tree as it was before its last checkpoints, and the files after them: closed, or as a kill leaves them.
fn rewritten_database(is_closed: bool) -> (Vec<u8>, SimulatedDisk, Model) {
    let disk = SimulatedDisk::new(1);
    let mut older = Vec::new();
    for round in 0..4 {
        older = disk.files().remove(TREE).unwrap_or_default();
        let value = |number: u32| (number % 7 != round).then(|| [round as u8; 150].into());
        let rows = (0..300u32).map(|number| (number.to_be_bytes().into(), value(number))).collect();
        write(&open(&disk, quiet()).unwrap(), Full, &rows).unwrap();
    }
    let engine = open(&disk, Options { idle_delay: Duration::from_millis(1), ..quiet() }).unwrap();
    let before = disk.files()[FIRST_LOG][..512].to_vec();
    put(&engine, Full, "checkpointed").unwrap();
    // The log gets a new header once the tree holds its commits.
    eventually(|| disk.files()[FIRST_LOG][..512] != before);
    let expected = contents(&engine);
    if is_closed {
        engine.close().unwrap();
    }
    (older, SimulatedDisk::with_files(0, disk.files()), expected)
}

/// Reads every row both ways, and again after a checkpoint and a compaction. Returns whether anything failed.
fn is_noticed(disk: &SimulatedDisk, expected: &Model, harm: &str) -> bool {
    let mut noticed = false;
    let mut judge = |outcome: Result<bool>| match outcome {
        Ok(is_right) => assert!(is_right, "{harm}: a wrong answer"),
        Err(Error::Corrupted(_)) => noticed = true,
        Err(error) => panic!("{harm}: {error:?}"),
    };
    let rewrite: Batch =
        expected.0.iter().step_by(9).map(|(key, value)| (key[..].into(), Some(value[..].into()))).collect();
    let mut is_verified = false;
    for (pass, read_only) in [true, false, true].into_iter().enumerate() {
        judge(open(disk, Options { read_only, cache_bytes: 0, ..existing() }).and_then(|engine| {
            is_verified |= pass == 0 && engine.verify()?.is_empty();
            if !read_only {
                write(&engine, Full, &rewrite)?;
                engine.compact(Duration::ZERO)?;
            }
            let snapshot = engine.snapshot()?;
            for (key, value) in &expected.0 {
                let mut found = None;
                match snapshot.get(key, &mut |bytes| found = Some(bytes.to_vec())) {
                    Err(Error::Corrupted(_)) => {}
                    outcome => assert!(outcome.is_ok() && found.as_ref() == Some(value), "{harm}: {key:?}"),
                }
            }
            Ok(Model::of(&*snapshot)? == *expected)
        }));
    }
    assert!(!(noticed && is_verified), "{harm}: verify missed it");
    noticed
}

/// Harms each `step` of the tree's first `bytes` in turn, in a closed and in a killed database.
fn harm_in_steps(step: usize, bytes: usize, harm: impl Fn(&mut Vec<u8>, usize, &[u8])) {
    for is_closed in [true, false] {
        let (older, disk, expected) = rewritten_database(is_closed);
        let whole = disk.files().remove(TREE).unwrap();
        let mut noticed = 0;
        for at in (0..whole.len().min(bytes)).step_by(step) {
            let damaged = edited(&disk, TREE, |tree| harm(tree, at, &older));
            if damaged.files()[TREE] != whole {
                noticed +=
                    usize::from(is_noticed(&damaged, &expected, &format!("closed {is_closed}, byte {at}")));
            }
        }
        assert!(noticed > 0);
    }
}

#[test]
fn a_zeroed_sector_never_hides_a_row() {
    harm_in_steps(512, usize::MAX, |tree, at, _| tree[at..][..512].fill(0));
}

#[test]
fn an_older_page_never_brings_back_an_older_row() {
    harm_in_steps(PAGE_BYTES, usize::MAX, |tree, at, older| {
        if let Some(page) = older.get(at..at + PAGE_BYTES) {
            tree[at..][..PAGE_BYTES].copy_from_slice(page);
        }
    });
}

#[test]
fn swapped_pages_give_the_right_rows_or_corruption() {
    harm_in_steps(PAGE_BYTES, usize::MAX, |tree, at, _| {
        if let Some(pair) = tree.get_mut(at..at + 2 * PAGE_BYTES) {
            pair.rotate_left(PAGE_BYTES);
        }
    });
}

#[test]
fn a_tree_that_is_cut_short_gives_the_right_rows_or_corruption() {
    harm_in_steps(PAGE_BYTES / 2, usize::MAX, |tree, at, _| tree.truncate(at));
}

#[test]
fn a_flipped_bit_in_the_header_never_leads_to_an_older_commit() {
    // Every bit of the flags and the geometry, and one in each byte of the slots.
    harm_in_steps(1, 32 * 8, |tree, bit, _| tree[bit / 8] ^= 1 << (bit % 8));
    harm_in_steps(1, 320, |tree, at, _| tree[at] ^= 1 << (at % 8));
}
