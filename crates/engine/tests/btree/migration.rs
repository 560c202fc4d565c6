//! The kept databases of format 1, with a power cut at each step of their first open for writing.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cairnkv_engine::btree::{FILES, Options};
use cairnkv_engine::disk::simulated::{Operation, SimulatedDisk};
use cairnkv_engine::{Durability, Engine};

use crate::{contents, existing, open, put};

const NEW_KEY: &str = "written after the migration";

/// The engine's files in an archive of `__test__/formats/1`.
fn kept(name: &str) -> BTreeMap<String, Vec<u8>> {
    let directory = tempfile::tempdir().unwrap();
    let unpacked = Command::new("node")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../__test__/formats"))
        .args(["-e", "import('./archive.mjs').then(({ unpack }) => unpack(...process.argv.slice(1)))"])
        .arg(format!("1/{name}.gz"))
        .arg(directory.path())
        .status();
    assert!(unpacked.unwrap().success());
    let read = |name: &&str| Some((name.to_string(), std::fs::read(directory.path().join(name)).ok()?));
    FILES.iter().filter_map(read).collect()
}

/// Fails every change from number `step` on, so the disk stays as a cut at that step finds it.
fn stop_at(disk: &SimulatedDisk, step: usize) -> Arc<AtomicUsize> {
    let changes = Arc::new(AtomicUsize::new(0));
    let counter = changes.clone();
    disk.fail(move |operation, _| {
        let is_change = !matches!(operation, Operation::Open | Operation::Read);
        (is_change && counter.fetch_add(1, SeqCst) >= step).then_some(ErrorKind::Other)
    });
    changes
}

fn survives_a_power_cut_at_every_step(name: &str, multi_process: bool) {
    let files = kept(name);
    let read_only = || Options { read_only: true, ..existing() };
    let writable = || Options { multi_process, ..existing() };
    let expected = contents(&open(&SimulatedDisk::with_files(0, files.clone()), read_only()).unwrap());
    assert!(expected.0.len() > 200);

    for step in 0.. {
        let disk = SimulatedDisk::with_files(step as u64, files.clone());
        let changes = stop_at(&disk, step);
        let written = open(&disk, writable()).and_then(|engine| put(&engine, Durability::Full, NEW_KEY));
        for options in [read_only(), writable()] {
            let engine = open(&disk.power_cut(), options).unwrap();
            let mut found = contents(&engine);
            assert!(found.0.remove(NEW_KEY.as_bytes()).is_some() || written.is_err(), "step {step}");
            assert!(found == expected, "step {step}");
            assert_eq!(engine.verify().unwrap(), [""; 0], "step {step}");
        }
        if changes.load(SeqCst) <= step {
            return written.unwrap();
        }
    }
}

#[test]
fn a_closed_database_survives_a_power_cut_at_every_step() {
    survives_a_power_cut_at_every_step("btree", false);
}

#[test]
fn a_killed_database_survives_a_power_cut_at_every_step() {
    survives_a_power_cut_at_every_step("btree-killed", false);
    survives_a_power_cut_at_every_step("btree-killed", true);
}

#[test]
fn a_multi_process_database_survives_a_power_cut_at_every_step() {
    survives_a_power_cut_at_every_step("multi-process", true);
}
