use std::io::ErrorKind::Other;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cairnkv_engine::Durability::Full;
use cairnkv_engine::disk::simulated::Operation;
use cairnkv_engine::{Error, Snapshot};

use crate::*;

fn has(snapshot: &dyn Snapshot, number: u32) -> Result<bool> {
    let mut is_there = false;
    snapshot.get(&number.to_be_bytes(), &mut |_| is_there = true).map(|()| is_there)
}

/// Absent keys lie among the present ones, so that the filter is asked, and new ones are built.
fn check(snapshot: &dyn Snapshot, model: &Model, limit: u32) -> Result<()> {
    for number in 0..limit {
        assert_eq!(has(snapshot, number)?, model.0.contains_key(&number.to_be_bytes()[..]), "key {number}");
    }
    Ok(())
}

#[test]
fn no_key_goes_missing_while_filters_are_rebuilt_and_the_tree_is_reopened() {
    const KEYS: u32 = 3000;
    // Filters start with one block, and a scan takes many steps with checkpoints between them.
    let tiny = || Options { memtable_bytes: Some(2 << 10), chunk_bytes: 16 << 10, ..quiet() };
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut disk, mut model) = (SimulatedDisk::new(seed), Model::default());
        for life in 0..3 {
            let engine = open(&disk, tiny()).unwrap();
            let mut chance = random.fork();
            disk.fail(move |_, name| {
                (seed % 2 == 1 && name == TREE && chance.u16(..500) == 0).then_some(Other)
            });
            let mut old = Vec::new();
            for step in 0..60 {
                let removals = if life == 1 { 9 } else { 1 };
                let batch: Batch = (0..40)
                    .map(|_| (random.u32(..KEYS), random.u8(..10) >= removals))
                    .map(|(number, is_put)| (number.to_be_bytes().into(), is_put.then(|| [1; 50].into())))
                    .collect();
                eventually(|| write(&engine, Full, &batch).is_ok());
                model.apply(&batch);
                let Ok(snapshot) = engine.snapshot() else { continue };
                old.push((snapshot, model.clone()));
                for (snapshot, model) in [&old[old.len() - 1], &old[random.usize(..old.len())]] {
                    match check(&**snapshot, model, KEYS) {
                        Ok(()) => {}
                        Err(Error::Io(_) | Error::SnapshotExpired) if seed % 2 == 1 => {}
                        Err(error) => panic!("seed {seed}, step {step}: {error:?}"),
                    }
                }
            }
            disk = disk.power_cut();
            let reader = open(&disk, Options { read_only: true, ..tiny() }).unwrap();
            (0..5).for_each(|_| check(&*reader.snapshot().unwrap(), &model, KEYS).unwrap());
        }
    }
}

const ROWS: u32 = 60_000;

/// The cache holds under half of the rows, so searches of the tree show as reads of its file.
fn small_cache() -> Options {
    Options { cache_bytes: 0, ..quiet() }
}

fn load_even_keys(engine: &Btree) {
    for start in (0..2 * ROWS).step_by(4000) {
        write(engine, Full, &numbered(start..start + 4000).into_iter().step_by(2).collect()).unwrap();
    }
    engine.compact(Duration::from_secs(10)).unwrap();
}

/// How often this thread reads the tree's file to look up 4,000 scattered keys, odd or even.
fn reads_for_absent_keys(disk: &SimulatedDisk, engine: &Btree, parity: u32) -> usize {
    let (reads, thread) = (Arc::new(AtomicUsize::new(0)), std::thread::current().id());
    let counter = reads.clone();
    disk.fail(move |operation, _| {
        let is_ours = operation == Operation::Read && std::thread::current().id() == thread;
        counter.fetch_add(is_ours.into(), Relaxed);
        None
    });
    let snapshot = engine.snapshot().unwrap();
    (0..4000).for_each(|index| assert!(!has(&*snapshot, index * 7919 % ROWS * 2 + parity).unwrap()));
    reads.load(Relaxed)
}

#[test]
fn an_existing_database_gets_a_filter_once_absent_keys_are_asked_for() {
    let disk = SimulatedDisk::new(1);
    load_even_keys(&open(&disk, small_cache()).unwrap());
    for read_only in [false, true] {
        let engine = open(&disk, Options { read_only, ..small_cache() }).unwrap();
        assert!(reads_for_absent_keys(&disk, &engine, 1) > 1000);
        eventually(|| reads_for_absent_keys(&disk, &engine, 1) < 100);
        let snapshot = engine.snapshot().unwrap();
        assert!((0..2 * ROWS).all(|number| has(&*snapshot, number).unwrap() == (number % 2 == 0)));
    }
}

#[test]
fn a_filter_is_replaced_when_it_is_outgrown_and_when_its_keys_are_removed() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, Options { memtable_bytes: Some(64 << 10), ..small_cache() }).unwrap();
    load_even_keys(&engine);
    eventually(|| reads_for_absent_keys(&disk, &engine, 1) < 100);

    let swap = |(number, value): (u32, _)| (number.to_be_bytes().into(), value);
    let changes = (0..2 * ROWS).map(|number| (number, (number % 2 == 1).then(|| [1; 100].into())));
    write(&engine, Full, &changes.map(swap).collect()).unwrap();
    engine.compact(Duration::from_secs(10)).unwrap();
    assert!(reads_for_absent_keys(&disk, &engine, 0) > 1000);
    eventually(|| reads_for_absent_keys(&disk, &engine, 0) < 100);
}
