//! The engines in real processes, which get killed and run out of room.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod child;
mod ledger;
mod size_limit;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cairnkv_engine::Durability::Full;
use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::OsDisk;
use cairnkv_engine::lsm::{self, Lsm};
use cairnkv_engine::{Batch, Engine, Error};
use child::{Child, PATIENCE};

fn settled() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    open("btree", dir.path()).unwrap().close().unwrap();
    dir
}

fn open(kind: &str, dir: &Path) -> cairnkv_engine::Result<Box<dyn Engine>> {
    let read_only = kind.ends_with("read-only");
    Ok(match kind.trim_end_matches(" read-only") {
        "shared" => {
            // Checkpoints come every few dozen commits, so kills meet them.
            let (multi_process, memtable_bytes) = (true, Some(16 << 10));
            let options = btree::Options { read_only, multi_process, memtable_bytes, ..Default::default() };
            Box::new(Btree::open(Arc::new(OsDisk::new(dir)?), options)?)
        }
        "lsm" => Box::new(Lsm::open(&OsDisk::new(dir)?, lsm::Options { cache_bytes: 0, create: true })?),
        _ => {
            let options = btree::Options { read_only, ..btree::Options::default() };
            Box::new(Btree::open(Arc::new(OsDisk::new(dir).unwrap()), options)?)
        }
    })
}

fn pause(random: &mut fastrand::Rng, most_ms: u64) {
    std::thread::sleep(Duration::from_micros(random.u64(..most_ms * 1000)));
}

#[test]
fn writers_go_on_while_one_after_another_is_killed() {
    let (dir, mut random) = (settled(), fastrand::Rng::with_seed(1));
    let engine = open("shared", dir.path()).unwrap();
    let start = |name| Child::start("transfer", "shared", dir.path(), name);
    let mut writers: Vec<_> = (0..4).map(start).collect();
    for round in 0..24 {
        writers.iter_mut().for_each(Child::await_fresh_commit);
        pause(&mut random, 10);
        let name = round % 4;
        let acknowledged = writers[name].kill();
        // Taking the write lock settles whatever the dead writer left half published.
        engine.begin_write().unwrap().commit(Batch::new(), Full).unwrap();
        ledger::check(&*engine, name, acknowledged);
        writers[name] = start(name);
        assert_eq!(engine.verify().unwrap(), [""; 0]);
    }
}

#[test]
fn a_process_killed_with_the_write_lock_and_a_snapshot_frees_both() {
    let dir = settled();
    let engine = open("shared", dir.path()).unwrap();
    let mut holder = Child::start("hold", "shared", dir.path(), 0);
    holder.await_fresh_commit();
    let mut waiter = Child::start("transfer", "shared", dir.path(), 1);
    ledger::check(&*engine, 0, 0);
    assert_eq!(engine.verify().unwrap(), [""; 0]);
    holder.kill();
    waiter.await_fresh_commit();
    let acknowledged = waiter.kill();
    engine.compact(PATIENCE).unwrap();
    ledger::check(&*engine, 1, acknowledged);
}

#[test]
fn only_a_handle_that_holds_a_snapshot_keeps_another_from_compacting() {
    let dir = settled();
    let [engine, reader] = ["shared", "shared read-only"].map(|kind| open(kind, dir.path()).unwrap());
    ledger::transfer(&*engine, 0, 0).unwrap();
    let snapshot = reader.snapshot().unwrap();
    assert!(Arc::ptr_eq(&snapshot, &reader.snapshot().unwrap()));
    assert!(matches!(engine.compact(Duration::ZERO), Err(Error::Busy)));
    drop(snapshot);
    engine.compact(PATIENCE).unwrap();
    ledger::check(&*reader, 0, 1);
    assert!(matches!(ledger::transfer(&*reader, 0, 0), Err(Error::ReadOnly)));

    let _held = reader.snapshot().unwrap();
    reader.close().unwrap();
    engine.compact(Duration::ZERO).unwrap();
}

#[test]
fn a_reader_opens_and_follows_while_writers_come_and_go() {
    let dir = settled();
    let reader = open("shared read-only", dir.path()).unwrap();
    let acknowledged = AtomicU64::new(0);
    std::thread::scope(|scope| {
        let writers = scope.spawn(|| {
            for _ in 0..60 {
                let writer = open("shared", dir.path()).unwrap();
                acknowledged.store(ledger::transfer(&*writer, 0, 0).unwrap(), SeqCst);
            }
        });
        while !writers.is_finished() {
            let least = acknowledged.load(SeqCst);
            for reader in [&reader, &open("shared read-only", dir.path()).unwrap()] {
                assert!(ledger::commits(&*reader.snapshot().unwrap(), 0) >= least);
            }
        }
    });
    ledger::check(&*reader, 0, 60);
}

#[test]
fn writers_that_never_pause_take_turns() {
    let dir = settled();
    let engine = open("shared", dir.path()).unwrap();
    let mut writers: Vec<_> =
        (0..3).map(|name| Child::start("transfer", "shared", dir.path(), name)).collect();
    writers.iter_mut().for_each(Child::await_fresh_commit);
    let counts = || {
        let snapshot = engine.snapshot().unwrap();
        [0, 1, 2].map(|name| ledger::commits(&*snapshot, name))
    };
    let before = counts();
    let shares = loop {
        writers[0].await_fresh_commit();
        let now = counts();
        let shares = [0, 1, 2].map(|name| now[name] - before[name]);
        if shares.iter().sum::<u64>() >= 600 {
            break shares;
        }
    };
    assert!(shares.iter().all(|share| share * 10 >= shares.iter().sum()), "{shares:?}");
}

#[test]
fn a_database_moves_between_the_modes_after_each_crash() {
    let (dir, mut random) = (settled(), fastrand::Rng::with_seed(2));
    for _ in 0..5 {
        let mut crash = |kind| {
            let mut writer = Child::start("transfer", kind, dir.path(), 0);
            writer.await_fresh_commit();
            pause(&mut random, 20);
            writer.kill()
        };
        let acknowledged = crash("btree");
        ledger::check(&*open("shared read-only", dir.path()).unwrap(), 0, acknowledged);

        let acknowledged = crash("shared");
        for kind in ["shared read-only", "btree read-only", "btree"] {
            let engine = open(kind, dir.path()).unwrap();
            ledger::check(&*engine, 0, acknowledged);
            assert_eq!(engine.verify().unwrap(), [""; 0]);
        }
    }
}

#[test]
fn killing_an_lsm_writer_loses_no_acknowledged_commit() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(3));
    for round in 0..16 {
        let mut writer = Child::start("churn", "lsm", dir.path(), 0);
        // The first rounds may cut the creation short.
        if round > 3 {
            writer.await_fresh_commit();
        }
        pause(&mut random, if round > 3 { 250 } else { 15 });
        let acknowledged = writer.kill();
        if round > 3 {
            let engine = open("lsm", dir.path()).unwrap();
            ledger::check(&*engine, 0, acknowledged);
            assert_eq!(engine.verify().unwrap(), [""; 0]);
        }
    }
}
