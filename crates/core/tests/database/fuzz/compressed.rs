//! Compressed values and their dictionaries, forged behind the database's back.

use std::time::Duration;

use cairnkv_core::{Alteration, Database, Op, Options, StoreId, limits};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Answers, mutate};
use crate::seeds::for_each_seed;
use crate::support::{Exposed, create, get, put, write};

const COMPRESSED: u8 = 0x04;
/// The flags, and a version of one byte.
const VALUE_START: usize = 2;
const CHECKSUM_BYTES: usize = 4;
const LONG_KEY: &[u8] = &[0];

fn text(number: usize, len: usize) -> Vec<u8> {
    (number..).flat_map(|n| format!("order {} is on its way; ", n * n).into_bytes()).take(len).collect()
}

/// A store with a dictionary, blocks of many lengths, and a whole frame under [`LONG_KEY`].
fn compressed() -> (Database, Exposed, StoreId) {
    let (database, engine) = Exposed::database();
    let store = create(&database, "orders");
    let value = |key: u8| text(key.into(), if key == 0 { 100_000 } else { 40 + 5 * usize::from(key) });
    let records: Vec<_> = (0..200).map(|key| ([key], value(key))).collect();
    let mut ops = vec![Op::Alter(store, Alteration::SetCompression(true))];
    ops.extend(records.iter().map(|(key, value)| put(store, key, value)));
    write(&database, &ops).unwrap();
    database.compact(Duration::ZERO).unwrap();
    (database, engine, store)
}

/// Replaces the value in the envelope `sealed`, and puts the checksum right.
fn forge(engine: &Exposed, row: &[u8], sealed: &[u8], change: impl FnOnce(&mut Vec<u8>)) {
    let mut value = sealed[VALUE_START..sealed.len() - CHECKSUM_BYTES].to_vec();
    change(&mut value);
    let body = [&sealed[..VALUE_START], &value].concat();
    let checksum = xxh3_64_with_seed(&body, xxh3_64_with_seed(row, 0)) as u32;
    engine.set(row, Some(&[&body[..], &checksum.to_le_bytes()].concat()));
}

#[test]
fn a_forged_compressed_value_is_corruption_or_a_value_within_the_limit() {
    let ((database, engine, store), mut answers) = (compressed(), Answers::default());
    let rows: Vec<_> = engine.rows().into_iter().filter(|(row, _)| row[0] != 0).collect();
    assert!(rows.iter().all(|(_, sealed)| sealed[0] == COMPRESSED));
    let seeds = for_each_seed(8, 2000, |random| {
        for _ in 0..250 {
            let (row, sealed) = &rows[if random.u8(..8) == 0 { 0 } else { random.usize(..rows.len()) }];
            forge(&engine, row, sealed, |value| mutate(value, random));
            let value = answers.note(get(&database, store, &row[1..])).flatten();
            assert!(value.is_none_or(|value| value.len() <= limits::VALUE_BYTES));
            // A failure must leave nothing behind in zstd's context.
            engine.set(row, Some(sealed));
            assert!(get(&database, store, &row[1..]).unwrap().unwrap().starts_with(&text(row[1].into(), 40)));
        }
    });
    println!("fuzzed compressed values, {seeds} seeds: {answers:?}");
    assert!(answers.0.keys().eq(&["CORRUPTED", "accepted"]), "{answers:?}");
}

#[test]
fn a_frame_that_claims_another_length_is_corruption_which_verify_finds() {
    let (database, engine, store) = compressed();
    let (row, sealed) = engine.rows().into_iter().find(|(row, _)| row[0] != 0).unwrap();
    for len in [0, 99_999, 100_001, limits::VALUE_BYTES as u32 + 1, u32::MAX] {
        // Our own byte, the magic number and the frame's flags come first.
        forge(&engine, &row, &sealed, |value| {
            assert_eq!(value[6..10], 100_000_u32.to_le_bytes());
            value[6..10].copy_from_slice(&len.to_le_bytes());
        });
        assert_eq!(get(&database, store, LONG_KEY).unwrap_err().code(), "CORRUPTED");
        assert!(database.verify().unwrap().problems.concat().contains("does not decompress"));
    }
}

#[test]
fn a_lost_or_altered_dictionary_costs_only_the_records_that_need_it() {
    for is_lost in [true, false] {
        let (first, engine, store) = compressed();
        let (row, sealed) = engine.rows().into_iter().find(|(row, _)| row.starts_with(b"\0z")).unwrap();
        match is_lost {
            true => engine.set(&row, None),
            false => forge(&engine, &row, &sealed, |content| *content.last_mut().unwrap() ^= 1),
        }
        assert!(first.verify().unwrap().problems[0].contains("compression dictionary 1"));
        let (database, copy) =
            (Database::with_engine(Box::new(engine), &Options::default()).unwrap(), text(1, 500));
        assert_eq!(get(&database, store, &[7]).unwrap_err().code(), "CORRUPTED");
        assert_eq!(get(&database, store, LONG_KEY).unwrap(), Some(text(0, 100_000)));
        write(&database, &[put(store, &[7], &copy)]).unwrap();
        assert_eq!(get(&database, store, &[7]).unwrap(), Some(copy));
    }
}
