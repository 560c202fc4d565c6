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
