//! Redo logs, written here from the layout in `docs/internals/btree.md`.

use std::collections::BTreeMap;
use std::sync::Arc;

use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_engine::btree::{Btree, Options};
use cairnkv_engine::conformance::{Model, random_batch};
use cairnkv_engine::disk::simulated::SimulatedDisk;
use cairnkv_engine::{Batch, Engine, Result};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Answers, mutate};
use crate::seeds::for_each_seed;

const LOG: &str = "redo-0.log";
const FIRST_ENTRY: usize = 1024;
const ENTRIES: u64 = 4;
const NONCE: u64 = 7;

type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone)]
struct Entry {
    /// Its sequence number, the last synced one, and the length of the body.
    head: [u64; 3],
    body: Vec<u8>,
}

fn entry(sequence: u64, batch: &Batch) -> Entry {
    let mut body = Vec::new();
    for (key, value) in batch {
        body.put_u32(key.len() as u32);
        body.put_u32(value.as_ref().map_or(u32::MAX, |value| value.len() as u32));
        body.put(key);
        body.put(value.as_deref().unwrap_or_default());
    }
    Entry { head: [sequence, sequence - 1, body.len() as u64], body }
}

fn log_of(files: &Files, entries: &[Entry]) -> Vec<u8> {
    let mut log = files[LOG][..FIRST_ENTRY].to_vec();
    let (salt, mut chain) = (Reader(&log[8..]).u64().unwrap(), 0);
    for Entry { head, body } in entries {
        let start = log.len();
        head.iter().for_each(|word| log.put_u64(*word));
        log.put_u64(xxh3_64_with_seed(&log[start..], salt ^ start as u64));
        log.put(body);
        log.resize(log.len().next_multiple_of(8), 0);
        log.put_u64(NONCE);
        chain = xxh3_64_with_seed(&log[start..], salt ^ chain);
        log.put_u64(chain);
    }
    log
}

fn open(disk: &SimulatedDisk) -> Result<Btree> {
    Btree::open(Arc::new(disk.clone()), Options { cache_bytes: 0, ..Options::default() })
}

/// What the engine holds after it has replayed `log`. Moving that into the tree must not change it.
fn replay(files: &Files, log: Vec<u8>) -> cairnkv_core::Result<Model> {
    let mut files = files.clone();
    files.insert(LOG.into(), log);
    let disk = SimulatedDisk::with_files(0, files);
    let engine = open(&disk)?;
    let found = Model::of(&*engine.snapshot()?)?;
    engine.close()?;
    assert!(Model::of(&*open(&disk).unwrap().snapshot()?)? == found);
    Ok(found)
}

/// An empty database, entries for it, and what it holds after each number of them.
fn sample(random: &mut Rng) -> (Files, Vec<Entry>, Vec<Model>) {
    let disk = SimulatedDisk::new(0);
    drop(open(&disk).unwrap());
    let (mut entries, mut model, mut models) = (Vec::new(), Model::default(), vec![Model::default()]);
    for sequence in 1..=ENTRIES {
        let batch = random_batch(random);
        entries.push(entry(sequence, &batch));
        model.apply(&batch);
        models.push(model.clone());
    }
    let files = disk.files();
    assert!(replay(&files, log_of(&files, &entries)).unwrap() == model);
    (files, entries, models)
}

#[test]
fn a_mutated_log_gives_a_prefix_of_its_commits_or_is_corrupted() {
    let mut answers = Answers::default();
    let seeds = for_each_seed(2, 60, |random| {
        let (files, entries, models) = sample(random);
        for _ in 0..30 {
            let mut log = log_of(&files, &entries);
            mutate(&mut log, random);
            let found = replay(&files, log);
            assert!(
                found.as_ref().map_or_else(|error| error.code() == "CORRUPTED", |of| models.contains(of))
            );
            answers.note(found);
        }
    });
    println!("fuzzed logs, {seeds} seeds: {answers:?}");
}

#[test]
fn a_forged_log_entry_with_good_checksums_is_replayed_or_is_corrupted() {
    let mut answers = Answers::default();
    let seeds = for_each_seed(2, 60, |random| {
        let (files, entries, _) = sample(random);
        for _ in 0..30 {
            let mut entries = entries.clone();
            let Entry { head, body } = &mut entries[random.usize(..ENTRIES as usize)];
            if random.bool() {
                mutate(body, random);
                head[2] = body.len() as u64;
            } else {
                let words = [0, random.u64(..8), (1 << 48) - 1, u64::MAX - 1, u64::MAX];
                head[random.usize(..3)] = words[random.usize(..words.len())];
            }
            let found = replay(&files, log_of(&files, &entries));
            assert_eq!(
                found.as_ref().err().filter(|error| error.code() != "CORRUPTED").map(ToString::to_string),
                None
            );
            answers.note(found);
        }
    });
    println!("forged logs, {seeds} seeds: {answers:?}");
}
