#![allow(clippy::unwrap_used)]

mod damage;
#[cfg(unix)]
mod faults;
mod reading;
mod recovery;
mod sharing;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use tempfile::TempDir;

use super::snapshot::TreeSnapshot;
use super::{Tree, TreeFile};
use crate::conformance::Model;
use crate::disk::simulated::SimulatedDisk;
use crate::disk::{Access, Disk, File, OsDisk};
use crate::wal::CheckpointProgress;
use crate::{Batch, Error, Result, Snapshot};

const NAME: &str = "tree.redb";
const CACHE_BYTES: usize = 256 << 10;
/// The header's byte of flags, and its bits.
const FLAGS: usize = 9;
const PRIMARY: u8 = 1;
const TWO_PHASE: u8 = 4;
const UNFLUSHED: u8 = 8;

fn os_disk() -> (TempDir, OsDisk) {
    let directory = tempfile::tempdir().unwrap();
    let disk = OsDisk::new(directory.path()).unwrap();
    (directory, disk)
}

fn disk_with(bytes: Vec<u8>) -> SimulatedDisk {
    SimulatedDisk::with_files(0, BTreeMap::from([(NAME.into(), bytes)]))
}

fn bytes_of(disk: &SimulatedDisk) -> Vec<u8> {
    disk.files().remove(NAME).unwrap()
}

fn raw(disk: &dyn Disk) -> Arc<dyn File> {
    disk.open(NAME, Access::Write).unwrap()
}

/// A handle with locks of its own, as another process would have.
fn handle(disk: &dyn Disk, access: Access) -> TreeFile {
    TreeFile::new(disk.open(NAME, access).unwrap(), true, CACHE_BYTES).unwrap()
}

fn create(disk: &dyn Disk) -> (TreeFile, Tree) {
    Tree::create(disk.open(NAME, Access::Create).unwrap()).unwrap();
    disk.sync().unwrap();
    let file = handle(disk, Access::Write);
    let tree = Tree::open(&file, CACHE_BYTES).unwrap();
    (file, tree)
}

fn apply(tree: &mut Tree, batch: &Batch, sequence: u64) -> Result<u64> {
    let changes: Vec<_> = batch.iter().map(|(key, value)| (&**key, value.as_deref())).collect();
    tree.apply(&changes, CheckpointProgress { applied: sequence, begun: sequence })
}

/// Rows whose values say which round wrote them.
fn round(keys: Range<u32>, number: u64) -> Batch {
    keys.map(|key| (key.to_be_bytes().into(), Some(number.to_le_bytes().repeat(12).into()))).collect()
}

fn write_round(tree: &mut Tree, keys: Range<u32>, number: u64) {
    apply(tree, &round(keys, number), number).unwrap();
}

fn model_of(batch: &Batch) -> Model {
    let mut model = Model::default();
    model.apply(batch);
    model
}

/// Asserts that `snapshot` holds exactly the round that its progress names, and returns that number.
#[track_caller]
fn whole_round(snapshot: &TreeSnapshot, keys: Range<u32>) -> u64 {
    let number = snapshot.progress().applied;
    assert!(Model::of(snapshot).unwrap() == model_of(&round(keys, number)), "round {number}");
    number
}

fn get(snapshot: &dyn Snapshot, key: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut found = None;
    snapshot.get(key, &mut |value| found = Some(value.to_vec()))?;
    Ok(found)
}

fn is_corrupted<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(Error::Corrupted(_)))
}
