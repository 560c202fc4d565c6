use std::io::ErrorKind::{Other, StorageFull};

use cairnkv_engine::Durability::{Full, Relaxed};
use cairnkv_engine::Error;
use cairnkv_engine::conformance::random_batch;
use cairnkv_engine::disk::simulated::Operation;

use crate::*;

#[test]
fn a_commit_whose_log_write_fails_never_appears() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let engine = open(&disk, quiet()).unwrap();
        put(&engine, Full, "a").unwrap();
        disk.fail(|operation, _| (operation == Operation::Write).then_some(StorageFull));
        assert!(matches!(put(&engine, Full, "b"), Err(Error::DiskFull(_))));
        assert_eq!(keys(&engine), ["a"]);
        assert_eq!(keys_after_power_cut(&disk), ["a"]);
        disk.heal();
        put(&engine, Full, "c").unwrap();
        assert_eq!(keys_after_power_cut(&disk), ["a", "c"]);
    }
}

#[test]
fn a_failed_log_sync_has_an_unknown_outcome_and_loses_nothing_acknowledged() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let engine = open(&disk, quiet()).unwrap();
        put(&engine, Relaxed, "a").unwrap();
        disk.fail(|operation, _| (operation == Operation::Sync).then_some(Other));
        assert!(matches!(put(&engine, Full, "b"), Err(Error::OutcomeUnknown(_))));
        assert!(matches!(put(&engine, Full, "c"), Err(Error::Io(_))));
        assert!(matches!(engine.flush(), Err(Error::OutcomeUnknown(_))));
        disk.heal();
        put(&engine, Full, "d").unwrap();
        assert_eq!(keys(&engine), ["a", "d"]);
        assert_eq!(keys_after_power_cut(&disk), ["a", "d"]);
    }
}

#[test]
fn while_the_tree_cannot_be_written_reads_go_on_and_commits_are_refused() {
    for failing in [Operation::Write, Operation::Resize, Operation::Sync] {
        let disk = SimulatedDisk::new(1);
        let engine = open(&disk, busy()).unwrap();
        disk.fail(move |operation, name| (operation == failing && name == TREE).then_some(StorageFull));
        let mut model = Model::default();
        let refusal = (0..1000).find_map(|round| {
            let batch = numbered(round * 100..round * 100 + 100);
            write(&engine, Full, &batch).map(|()| model.apply(&batch)).err()
        });
        assert!(matches!(refusal, Some(Error::DiskFull(_))), "{failing:?}: {refusal:?}");
        let snapshot = engine.snapshot().unwrap();
        std::thread::sleep(Duration::from_millis(20));
        assert!(Model::of(&*snapshot).unwrap() == model, "failed recoveries must not expire snapshots");
        assert!(contents(&open(&disk.power_cut(), existing()).unwrap()) == model);

        disk.heal();
        eventually(|| write(&engine, Full, &numbered(0..1)).is_ok());
        assert!(contents(&engine) == model);
        assert!(contents(&open(&disk.power_cut(), existing()).unwrap()) == model);
    }
}

#[test]
fn a_crashed_database_opens_for_reading_on_a_disk_that_takes_no_writes() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    put(&engine, Full, "a").unwrap();
    let disk = disk.power_cut();
    disk.fail(|operation, _| (operation == Operation::Write).then_some(StorageFull));
    let engine = open(&disk, existing()).unwrap();
    assert_eq!(keys(&engine), ["a"]);
    assert!(matches!(put(&engine, Full, "b"), Err(Error::DiskFull(_))));
    disk.heal();
    eventually(|| put(&engine, Full, "c").is_ok());
    assert_eq!(keys_after_power_cut(&disk), ["a", "c"]);
}

#[test]
fn reads_work_again_after_a_failed_read() {
    let disk = SimulatedDisk::new(1);
    // More than the cache holds, so that a scan must read the file.
    write(&open(&disk, quiet()).unwrap(), Full, &numbered(0..60_000)).unwrap();
    for read_only in [false, true] {
        let engine = open(&disk, Options { read_only, cache_bytes: 0, ..existing() }).unwrap();
        let count = || Ok(Model::of(&*engine.snapshot()?)?.0.len());
        disk.fail(|operation, _| (operation == Operation::Read).then_some(Other));
        assert!(matches!(count(), Err(Error::Io(_))));
        disk.heal();
        eventually(|| matches!(count(), Ok(60_000)));
    }
}

#[test]
fn a_disk_that_fails_at_random_never_costs_an_acknowledged_commit() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new(seed);
        let engine = open(&disk, busy()).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut chance = random.fork();
        disk.fail(move |_, _| (chance.u8(..60) == 0).then_some(Other));
        let mut model = Model::default();
        for step in 0..150 {
            let batch = random_batch(&mut random);
            match write(&engine, if random.bool() { Full } else { Relaxed }, &batch) {
                Ok(()) => model.apply(&batch),
                Err(Error::Io(_) | Error::OutcomeUnknown(_)) => std::thread::sleep(Duration::from_millis(1)),
                Err(error) => panic!("seed {seed}: {error:?}"),
            }
            if step % 50 == 25 {
                let outcome = engine.compact(Duration::ZERO);
                assert!(matches!(outcome, Ok(()) | Err(Error::Io(_))), "seed {seed}: {outcome:?}");
            }
        }
        disk.heal();
        eventually(|| engine.compact(Duration::ZERO).is_ok() && engine.flush().is_ok());
        assert!(contents(&engine) == model, "seed {seed}");
        let survivor = open(&disk.power_cut(), existing()).unwrap();
        assert!(contents(&survivor) == model, "seed {seed}");
        assert_eq!(survivor.verify().unwrap(), [""; 0], "seed {seed}");
    }
}

#[test]
fn a_panic_on_the_background_thread_fails_commits_instead_of_hanging_them() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, busy()).unwrap();
    disk.fail(|_, name| {
        let in_background = std::thread::current().name() == Some("cairnkv-checkpoint");
        if in_background && name != TREE { std::panic::resume_unwind(Box::new(())) } else { None }
    });
    eventually(|| matches!(write(&engine, Full, &numbered(0..100)), Err(Error::Io(_))));
    assert_eq!(contents(&engine).0.len(), 100);
}
