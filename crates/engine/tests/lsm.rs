//! What the lsm engine does with its files.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cairnkv_engine::Durability::{Full, Relaxed};
use cairnkv_engine::conformance::{Model, batch, random_batch, read, write};
use cairnkv_engine::disk::OsDisk;
use cairnkv_engine::lsm::{DIRECTORY, Lsm, Options};
use cairnkv_engine::{Batch, Engine, Error, Result};

fn open(dir: &Path, create: bool) -> Result<Lsm> {
    Lsm::open(&OsDisk::new(dir)?, Options { cache_bytes: 0, create })
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// A closed database, as the bytes of each file.
fn sample(dir: &Path) -> (Model, Vec<(PathBuf, Vec<u8>)>) {
    let (mut model, mut random) = (Model::default(), fastrand::Rng::with_seed(1));
    let engine = open(dir, true).unwrap();
    for batch in (0..60).map(|_| random_batch(&mut random)) {
        write(&engine, Relaxed, &batch).unwrap();
        model.apply(&batch);
    }
    engine.close().unwrap();
    (model, files(dir).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect())
}

fn contents(engine: &Lsm) -> Result<Model> {
    Model::of(&*engine.snapshot()?)
}

#[test]
fn a_missing_file_is_damage_and_costs_no_other_file() {
    let dir = tempfile::tempdir().unwrap();
    assert!(matches!(open(dir.path(), false).err(), Some(Error::Corrupted(_))));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    let model = sample(dir.path()).0;
    drop(open(dir.path(), false).unwrap());
    for path in files(dir.path()) {
        let bytes = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        for create in [false, true] {
            assert!(matches!(open(dir.path(), create).err(), Some(Error::Corrupted(_))), "{path:?}");
        }
        fs::write(&path, bytes).unwrap();
        assert!(contents(&open(dir.path(), false).unwrap()).unwrap() == model, "{path:?}");
    }
    fs::remove_dir_all(dir.path().join(DIRECTORY).join("store")).unwrap();
    assert!(matches!(open(dir.path(), true).err(), Some(Error::Corrupted(_))));
}

#[test]
fn a_creation_that_was_cut_short_is_finished() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join(DIRECTORY);
    fs::create_dir_all(root.join("store.new/keyspaces")).unwrap();
    for name in ["store.new/0.jnl", "store.new/version", "redo-0.log"] {
        fs::write(root.join(name), "cut").unwrap();
    }
    write(&open(dir.path(), true).unwrap(), Full, &batch(&[("k", Some("v"))])).unwrap();
    assert_eq!(contents(&open(dir.path(), false).unwrap()).unwrap().0.len(), 1);
}

#[test]
fn a_damaged_byte_gives_the_right_rows_or_corrupted_and_verify_finds_it_in_a_table() {
    let dir = tempfile::tempdir().unwrap();
    let (model, sample) = sample(dir.path());
    let mut reported = 0;
    for (victim, bytes) in sample.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let is_table = victim.to_str().unwrap().replace('\\', "/").contains("keyspaces/1/tables");
        let spread = (0..8).map(|step| bytes.len() * step / 8);
        let tail =
            (1..bytes.len().min(1200)).step_by(if is_table { 7 } else { 97 }).map(|back| bytes.len() - back);
        for offset in spread.chain(tail) {
            let mut damaged = bytes.clone();
            damaged[offset] ^= 0x55;
            fs::write(victim, damaged).unwrap();
            let outcome = open(dir.path(), false).and_then(|engine| {
                assert!(!is_table || !engine.verify().unwrap().is_empty(), "{victim:?} at {offset}");
                contents(&engine)
            });
            match outcome {
                Ok(found) => assert!(found == model, "{victim:?} at {offset}"),
                Err(Error::Corrupted(_)) => reported += 1,
                Err(other) => panic!("{victim:?} at {offset}: {other:?}"),
            }
            files(dir.path()).iter().for_each(|path| fs::remove_file(path).unwrap());
            sample.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        }
    }
    assert!(reported > 50, "{reported}");
}

#[test]
fn merges_keep_old_snapshots_right_and_compaction_leaves_only_compressed_live_rows() {
    const KEYS: u32 = 20_000;
    let dir = tempfile::tempdir().unwrap();
    let engine = open(dir.path(), true).unwrap();
    let key = |number: u32| number.wrapping_mul(0x9e37_79b9).to_be_bytes();
    let mut held = Vec::new();
    for round in 0..4_u8 {
        for first in (0..KEYS).step_by(500) {
            let value = |number| (round < 3 || number % 2 == 0).then(|| vec![round; 200].into());
            let changes: Batch =
                (first..first + 500).map(|number| (key(number).into(), value(number))).collect();
            write(&engine, Relaxed, &changes).unwrap();
        }
        held.push(engine.snapshot().unwrap());
    }
    for (round, snapshot) in (0..).zip(held) {
        for number in (0..KEYS + 700).step_by(7) {
            let is_there = number < KEYS && (round < 3 || number % 2 == 0);
            assert_eq!(read(&*snapshot, &key(number)).unwrap(), is_there.then(|| vec![round; 200]));
        }
    }
    engine.compact(Duration::from_secs(60)).unwrap();
    let size = engine.size_on_disk().unwrap();
    assert!(size < u64::from(KEYS) / 2 * 30, "{size}");
    engine.close().unwrap();
    assert_eq!(contents(&open(dir.path(), false).unwrap()).unwrap().0.len(), KEYS as usize / 2);
}
