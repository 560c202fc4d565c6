//! Seeded property tests of the parsers. Each starts from valid bytes and mutates them, and puts the
//! checksums right again where they would keep the mutation from the parser.

mod compressed;
mod dump;
mod log;
mod ops;
mod rows;

use std::collections::BTreeMap;

use cairnkv_core::{Database, Error, Result};
use fastrand::Rng;

use crate::simulation::in_memory;
use crate::simulation::workload::Commits;
use crate::support::write_encoded;

/// Bytes that end a varint, a length, a key part or a JSON value in an awkward way.
const EDGES: [&[u8]; 12] = [
    &[0],
    &[1],
    &[0x80],
    &[0xff],
    &[0, 0xff],
    &[0; 8],
    &[0xff; 4],
    &[0xff; 8],
    &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1],
    &f64::NAN.to_le_bytes(),
    &f64::INFINITY.to_le_bytes(),
    b"0",
];

fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.u8(1..4) {
        // Headers are short, and values are long and opaque.
        let reach = if random.bool() { bytes.len() } else { bytes.len().min(24) };
        let at = random.usize(..=reach);
        let edge = EDGES[random.usize(..EDGES.len())];
        let mut replace = |len: usize, with: &[u8]| {
            bytes.splice(at..bytes.len().min(at + len), with.iter().copied());
        };
        match random.u8(..8) {
            0 => replace(1 << 30, &[]),
            1 => replace(random.usize(1..9), &[]),
            2 => replace(random.usize(..2), edge),
            3 | 4 => replace(edge.len(), edge),
            5 => replace(1, &[random.u8(..)]),
            _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
    }
}

/// A database with every kind of row.
fn filled(random: &mut Rng) -> Database {
    let database = in_memory();
    for _ in 0..16 {
        drop(write_encoded(&database, &Commits { database: &database, random }.any()));
    }
    database
}

/// How often each answer was given.
#[derive(Debug, Default)]
struct Answers(BTreeMap<&'static str, usize>);

impl Answers {
    /// The core catches a panic and answers `INTERNAL`, so that code is a failure here.
    #[track_caller]
    fn note<T>(&mut self, answer: Result<T>) -> Option<T> {
        let name = match &answer {
            Ok(_) => "accepted",
            Err(error) if error.to_string() == Error::malformed().to_string() => "malformed",
            Err(error) => error.code(),
        };
        assert_ne!(name, "INTERNAL", "{:?}", answer.err());
        *self.0.entry(name).or_default() += 1;
        answer.ok()
    }
}

#[test]
#[should_panic(expected = "out of range")]
fn the_harness_notices_a_parser_that_skips_a_range_check() {
    let (random, mut answers) = (&mut Rng::with_seed(0), Answers::default());
    for _ in 0..100 {
        let mut bytes = b"\x05hello".to_vec();
        mutate(&mut bytes, random);
        let careless = || Ok(bytes.first().map(|len| bytes[1..=usize::from(*len)].to_vec()));
        answers.note(cairnkv_core::catch_panic(careless));
    }
}
