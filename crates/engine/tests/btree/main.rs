//! What the btree engine promises beyond the shared contract, on a simulated disk.

#![allow(clippy::unwrap_used)]

mod damage;
mod failing_disk;
mod filter;
mod migration;
mod power_cut;
mod replay;
mod upkeep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use cairnkv_engine::btree::{Btree, Options};
use cairnkv_engine::conformance::{Model, batch, write};
use cairnkv_engine::disk::simulated::SimulatedDisk;
use cairnkv_engine::{Batch, Durability, Engine, Result};

const TREE: &str = "tree.redb";
const FIRST_LOG: &str = "redo-0.log";

/// Small commits stay in the log until the engine is closed.
fn quiet() -> Options {
    Options {
        idle_delay: Duration::from_secs(3600),
        retry_delay: Duration::from_millis(1),
        ..Options::default()
    }
}

/// A checkpoint of several chunks every few commits.
fn busy() -> Options {
    Options { memtable_bytes: Some(8 << 10), chunk_bytes: 64 << 10, ..quiet() }
}

fn existing() -> Options {
    Options { create: false, ..quiet() }
}

fn open(disk: &SimulatedDisk, options: Options) -> Result<Btree> {
    Btree::open(Arc::new(disk.clone()), options)
}

fn put(engine: &Btree, durability: Durability, key: &str) -> Result<()> {
    write(engine, durability, &batch(&[(key, Some(&format!("value of {key}")))]))
}

fn numbered(numbers: std::ops::Range<u32>) -> Batch {
    numbers.map(|number| (number.to_be_bytes().into(), Some([number as u8; 100].into()))).collect()
}

fn contents(engine: &Btree) -> Model {
    Model::of(&*engine.snapshot().unwrap()).unwrap()
}

fn keys(engine: &Btree) -> Vec<String> {
    contents(engine).0.into_keys().map(|key| String::from_utf8(key).unwrap()).collect()
}

fn keys_after_power_cut(disk: &SimulatedDisk) -> Vec<String> {
    keys(&open(&disk.power_cut(), existing()).unwrap())
}

/// What killing the process would leave, with one file edited.
fn edited(disk: &SimulatedDisk, name: &str, edit: impl FnOnce(&mut Vec<u8>)) -> SimulatedDisk {
    let mut files = disk.files();
    edit(files.get_mut(name).unwrap());
    SimulatedDisk::with_files(0, files)
}

fn flip(bytes: &mut [u8], text: &[u8]) {
    let position = bytes.windows(text.len()).position(|window| window == text).unwrap();
    bytes[position] ^= 1;
}

/// Waits for the background thread.
#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(30), "the condition never came true");
        std::thread::sleep(Duration::from_millis(1));
    }
}
