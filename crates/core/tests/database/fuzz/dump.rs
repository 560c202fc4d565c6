use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_core::*;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Answers, filled, mutate};
use crate::seeds::for_each_seed;
use crate::simulation::{Picture, assert_sound, in_memory};

/// The bodies of a dump's frames.
pub fn export(database: &Database) -> Result<Vec<Vec<u8>>> {
    let (mut exporter, mut bodies) = (database.export()?, Vec::new());
    loop {
        let mut frame = Vec::new();
        exporter.next(&mut frame)?;
        let Some(body) = Reader(&frame).bytes() else { return Ok(bodies) };
        bodies.push(body.to_vec());
    }
}

pub fn seal(bodies: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut checksum = 0;
    let frame = |body: &Vec<u8>| {
        checksum = xxh3_64_with_seed(body, checksum);
        let mut frame = Vec::new();
        frame.put_bytes(body);
        frame.put_u64(checksum);
        frame
    };
    bodies.iter().map(frame).collect()
}

pub fn import(database: &Database, frames: &[Vec<u8>]) -> Result<Progress> {
    let mut importer = database.import()?;
    frames.iter().try_for_each(|frame| importer.take(frame).map(drop))?;
    importer.take(&[])
}

fn disturb(frames: &mut Vec<Vec<u8>>, random: &mut fastrand::Rng) {
    let (at, other) = (random.usize(..frames.len()), random.usize(..frames.len()));
    match random.u8(..8) {
        0 => drop(frames.remove(at)),
        1 => frames.insert(other, frames[at].clone()),
        2 => frames.swap(at, other),
        _ => mutate(&mut frames[at], random),
    }
}

#[test]
fn a_dump_that_differs_in_any_way_is_refused_and_leaves_nothing_to_read() {
    let mut answers = Answers::default();
    let seeds = for_each_seed(3, 100, |random| {
        let source = filled(random);
        let (frames, copy) = (seal(&export(&source).unwrap()), in_memory());
        import(&copy, &frames).unwrap();
        assert_eq!(Picture::of(&copy).unwrap(), Picture::of(&source).unwrap());
        assert_sound(&copy);
        for _ in 0..50 {
            let (mut damaged, copy) = (frames.clone(), in_memory());
            disturb(&mut damaged, random);
            // An empty frame stands for the end of the file.
            damaged.retain(|frame| !frame.is_empty());
            assert_eq!(answers.note(import(&copy, &damaged)).is_some(), damaged == frames);
            assert_eq!(Picture::of(&copy).is_ok(), damaged == frames);
        }
    });
    println!("fuzzed dumps, {seeds} seeds: {answers:?}");
}

#[test]
fn garbage_in_frames_with_good_checksums_is_refused_or_can_be_verified() {
    let mut answers = Answers::default();
    let seeds = for_each_seed(3, 100, |random| {
        let bodies = export(&filled(random)).unwrap();
        for _ in 0..50 {
            let (mut damaged, copy) = (bodies.clone(), in_memory());
            disturb(&mut damaged, random);
            if answers.note(import(&copy, &seal(&damaged))).is_some() {
                copy.verify().unwrap();
            }
        }
    });
    println!("fuzzed frames, {seeds} seeds: {answers:?}");
}
