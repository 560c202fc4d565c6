//! Packs of changes, and the rows that format 1 wrote beside them.

use std::ops::ControlFlow;
use std::time::Duration;

use cairnkv_core::{Database, Op, Position};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::simulation::{assert_sound, eventually};
use crate::support::{Exposed, create, put, write};

const KEEP: Op = Op::KeepChanges { milliseconds: 3_600_000 };

fn changes(database: &Database, after: Option<Position>) -> cairnkv_core::Result<Vec<(Position, Vec<u8>)>> {
    let mut changes = Vec::new();
    database.read(|view| {
        view.changes(after, |position, change| {
            changes.push((position, change.to_vec()));
            ControlFlow::Continue(())
        })
    })?;
    Ok(changes)
}

fn rows_tagged(engine: &Exposed, tag: u8) -> Vec<Vec<u8>> {
    engine.rows().into_iter().map(|(row, _)| row).filter(|row| row.starts_with(&[0, tag])).collect()
}

/// Stores every logged change in a row of its own.
fn rewrite_as_format_1(database: &Database, engine: &Exposed) {
    let changes = changes(database, None).unwrap();
    rows_tagged(engine, b'l').iter().for_each(|row| engine.set(row, None));
    for (position, change) in changes {
        let row = [&b"\0l"[..], &position.to_bytes()].concat();
        let envelope = [&[0, position.sequence as u8], &change[..]].concat();
        let checksum = xxh3_64_with_seed(&envelope, xxh3_64_with_seed(&row, 0)) as u32;
        engine.set(&row, Some(&[&envelope[..], &checksum.to_le_bytes()].concat()));
    }
}

/// One commit of 40 changes, which take three packs.
fn write_large_commit(database: &Database, name: &str) {
    let (store, keys) = (create(database, name), Vec::from_iter((1..=40).map(|key| [key])));
    write(database, &Vec::from_iter(keys.iter().map(|key| put(store, key, &[7; 4000])))).unwrap();
}

#[test]
fn a_read_goes_on_from_any_position_in_rows_of_either_format() {
    let (database, engine) = Exposed::database();
    write(&database, &[KEEP]).unwrap();
    write_large_commit(&database, "old");
    let old = changes(&database, None).unwrap();
    rewrite_as_format_1(&database, &engine);
    write_large_commit(&database, "new");
    assert_eq!(rows_tagged(&engine, b'l').len(), 40 + 3);

    let all = changes(&database, None).unwrap();
    assert!(all.len() == 80 && all[..40] == old);
    for (at, (position, _)) in all.iter().enumerate() {
        assert_eq!(position.ordinal as usize, at % 40);
        assert!(changes(&database, Some(*position)).unwrap() == all[at + 1..], "after {position:?}");
    }
    assert_sound(&database);
}

#[test]
fn rows_of_either_format_are_trimmed_with_the_dictionaries_of_the_stores_that_they_drop() {
    let (database, engine) = Exposed::database();
    write(&database, &[KEEP]).unwrap();
    for name in ["old", "new"] {
        let store = create(&database, name);
        let dictionary = database.offer_dictionary(store, b"fields");
        write(
            &database,
            &[Op::Put(store, cairnkv_core::Put { key: b"k", dictionary, ..Default::default() })],
        )
        .unwrap();
        write(&database, &[Op::Drop { name }]).unwrap();
        if name == "old" {
            rewrite_as_format_1(&database, &engine);
        }
    }
    let all = changes(&database, None).unwrap();
    assert_eq!((all.len(), rows_tagged(&engine, b'd').len()), (4, 2));

    write(&database, &[Op::KeepChanges { milliseconds: 1 }]).unwrap();
    eventually(|| {
        database.compact(Duration::ZERO)?;
        rows_tagged(&engine, b'l').is_empty().then_some(()).ok_or(cairnkv_core::Error::malformed())
    });
    assert_eq!(rows_tagged(&engine, b'd').len(), 0);
    assert_eq!(changes(&database, Some(all[2].0)).unwrap_err().code(), "POSITION_EXPIRED");
    assert_eq!(changes(&database, Some(all[3].0)).unwrap(), []);
}
