//! Envelopes, index entries, changes, the catalog and the keys of rows, forged and sent in by a dump.

use std::collections::BTreeMap;
use std::time::Duration;

use cairnkv_core::wire::{PutBytes, Reader};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::dump::{export, import, seal};
use super::{Answers, filled, mutate};
use crate::seeds::for_each_seed;
use crate::simulation::workload::Commits;
use crate::simulation::{Picture, in_memory};
use crate::support::write_encoded;

/// A frame's tag and its count of records.
const ROWS_START: usize = 9;
const CHECKSUM_BYTES: usize = 4;

/// A key, and an envelope without its checksum.
type Row = (Vec<u8>, Vec<u8>);

fn rows_of(body: &[u8]) -> Vec<Row> {
    let mut reader = Reader(&body[ROWS_START..]);
    let row = || {
        let (key, sealed) = (reader.bytes()?, reader.bytes()?);
        Some((key.to_vec(), sealed[..sealed.len() - CHECKSUM_BYTES].to_vec()))
    };
    std::iter::from_fn(row).collect()
}

fn put_rows(rows: &[Row], body: &mut Vec<u8>) {
    body.truncate(ROWS_START);
    for (key, envelope) in rows {
        let checksum = xxh3_64_with_seed(envelope, xxh3_64_with_seed(key, 0)) as u32;
        body.put_bytes(key);
        body.put_bytes(&[envelope, &checksum.to_le_bytes()[..]].concat());
    }
}

/// Picks a kind of row first, so that the one meta row is hit as often as the many changes.
fn forge(rows: &mut Vec<Row>, random: &mut Rng) {
    let mut kinds = BTreeMap::<_, Vec<usize>>::new();
    for (at, (key, _)) in rows.iter().enumerate() {
        let tag_bytes = if key.first() == Some(&0) { 2 } else { 1 };
        kinds.entry(key.get(..tag_bytes)).or_default().push(at);
    }
    let kind = random.choice(kinds.into_values()).unwrap();
    let at = kind[random.usize(..kind.len())];
    match random.u8(..10) {
        0 => drop(rows.remove(at)),
        1 => rows[at].1 = rows[random.usize(..rows.len())].1.clone(),
        2 | 3 => mutate(&mut rows[at].0, random),
        4 | 5 => change_a_digit(&mut rows[at].1, random),
        6 => enlarge_a_varint(&mut rows[at].1, random),
        _ => mutate(&mut rows[at].1, random),
    }
}

/// The meta row and the tallies are short lists of varints.
fn enlarge_a_varint(bytes: &mut Vec<u8>, random: &mut Rng) {
    let (at, mut large) = (random.usize(..=bytes.len().min(8)), Vec::new());
    large.put_varint(u64::MAX - random.u64(..2));
    bytes.splice(at..bytes.len().min(at + 1), large);
}

/// Keeps the catalog's JSON well formed.
fn change_a_digit(bytes: &mut Vec<u8>, random: &mut Rng) {
    let digits: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at].is_ascii_digit()).collect();
    if let Some(at) = random.choice(digits) {
        let number = [0, random.u64(..12), u32::MAX.into(), u64::MAX][random.usize(..4)];
        bytes.splice(at..=at, number.to_string().into_bytes());
    }
}

#[test]
fn forged_rows_with_good_checksums_never_cause_a_panic_or_a_hang() {
    let (mut answers, mut unsound) = (Answers::default(), 0);
    let seeds = for_each_seed(8, 250, |random| {
        let source = filled(random);
        // With nothing left to sweep, the dump follows from the seed.
        source.compact(Duration::ZERO).unwrap();
        let mut bodies = export(&source).unwrap();
        let genuine = rows_of(&bodies[1]);
        for _ in 0..40 {
            let (mut rows, copy, random) = (genuine.clone(), in_memory(), &mut random.fork());
            (0..random.u8(1..3)).for_each(|_| forge(&mut rows, random));
            put_rows(&rows, &mut bodies[1]);
            if answers.note(import(&copy, &seal(&bodies))).is_none() {
                continue;
            }
            answers.note(Picture::of(&copy));
            unsound += usize::from(answers.note(copy.verify()).is_some_and(|found| !found.ok));
            for _ in 0..6 {
                answers.note(write_encoded(&copy, &Commits { database: &copy, random }.any()));
                copy.resume();
            }
            answers.note(copy.compact(Duration::ZERO));
            answers.note(copy.stats());
            answers.note(cairnkv_core::catch_panic(|| Ok(copy.generate_key())));
            answers.note(export(&copy));
        }
    });
    println!("fuzzed rows, {seeds} seeds, {unsound} found by verify: {answers:?}");
    assert!(unsound > 0, "no forgery got past the checksums");
}
