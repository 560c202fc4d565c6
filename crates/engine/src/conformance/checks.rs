//! One function for each promise of the [`Engine`] contract.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

pub use super::sharing::*;
use super::{EVERYTHING, Model, Subject, batch, random_batch, read, update, write};
use crate::Durability::{Full, Relaxed};
use crate::{Batch, Direction, Engine, Error, Snapshot, Span};

const TIMEOUT: Duration = Duration::from_secs(60);

fn contents(engine: &dyn Engine) -> Model {
    Model::of(&*engine.snapshot().unwrap()).unwrap()
}

fn fill(engine: &dyn Engine, seed: u64, commits: usize) -> Model {
    let (mut model, mut random) = (contents(engine), Rng::with_seed(seed));
    for _ in 0..commits {
        let batch = random_batch(&mut random);
        write(engine, Relaxed, &batch).unwrap();
        model.apply(&batch);
    }
    model
}

/// The start is inside and the end outside, whether or not they are keys.
pub fn scans_respect_their_bounds_in_both_directions(mut subject: Subject) {
    let mut model = Model::default();
    let first = batch(&[("b", Some("1")), ("d", Some("2")), ("d\0", Some("3")), ("f", Some("4"))]);
    for batch in [first, batch(&[("c", Some("5")), ("d", None), ("f", Some("6")), ("g", None)])] {
        subject.reopen();
        write(&*subject.engine, Full, &batch).unwrap();
        model.apply(&batch);
        let snapshot = subject.engine.snapshot().unwrap();
        let bounds = ["", "a", "b", "c", "d", "d\0", "e", "f", "g"].map(str::as_bytes);
        for (start, end) in bounds.iter().flat_map(|start| bounds.map(|end| (start, end))) {
            for limit in [1, 2, usize::MAX] {
                model.assert_scan(&*snapshot, Span { start, end }, limit);
            }
        }
    }
}

/// The shortest and longest keys, an empty value and a large one.
pub fn extreme_keys_and_values_come_back_unchanged(mut subject: Subject) {
    let mut large = vec![0; 9 << 20];
    Rng::with_seed(1).fill(&mut large);
    let rows = [(vec![0], vec![]), (vec![0xff], large), (vec![7; 16 << 10], vec![0]), (vec![7; 16], vec![1])];
    let batch = rows.iter().map(|(key, value)| (key[..].into(), Some(value[..].into()))).collect();
    write(&*subject.engine, Full, &batch).unwrap();
    for _ in 0..2 {
        for (key, value) in &rows {
            assert!(read(&*subject.engine.snapshot().unwrap(), key).unwrap().as_ref() == Some(value));
        }
        assert!(contents(&*subject.engine) == Model(rows.clone().into()));
        subject.reopen();
    }
}

/// Later commits show in new snapshots only.
pub fn a_snapshot_never_changes(subject: Subject) {
    let engine = &*subject.engine;
    let held: Vec<_> = (0..5).map(|seed| (fill(engine, seed, 40), engine.snapshot().unwrap())).collect();
    for (model, snapshot) in held {
        model.assert_scan(&*snapshot, EVERYTHING, usize::MAX);
    }
}

/// A scan under way blocks nothing, and sees none of the commits made meanwhile.
pub fn a_visitor_may_read_and_commit(subject: Subject) {
    let engine = &*subject.engine;
    let model = fill(engine, 2, 20);
    let snapshot = engine.snapshot().unwrap();
    let mut seen = Model::default();
    let mut visit = |key: &[u8], value: &[u8]| {
        write(engine, Relaxed, &Batch::from([(key.into(), None)])).unwrap();
        assert_eq!(read(&*snapshot, key).unwrap().as_deref(), Some(value));
        seen.0.insert(key.to_vec(), value.to_vec());
        ControlFlow::Continue(())
    };
    snapshot.scan(EVERYTHING, Direction::Forward, &mut visit).unwrap();
    assert_eq!(seen, model);
    assert_eq!(contents(engine), Model::default());
}

/// It is not mistaken for damage, and the engine goes on working.
pub fn a_panic_in_a_callback_reaches_the_caller(mut subject: Subject) {
    fn stop<T>() -> T {
        resume_unwind(Box::new(7_u8))
    }
    write(&*subject.engine, Full, &batch(&[("k", Some("v"))])).unwrap();
    subject.reopen();
    let snapshot = subject.engine.snapshot().unwrap();
    let calls: [&dyn Fn() -> crate::Result<()>; 3] = [
        &|| snapshot.get(b"k", &mut |_| stop()),
        &|| snapshot.scan(EVERYTHING, Direction::Forward, &mut |_, _| stop()),
        &|| update(&*subject.engine, Full, |_| stop()),
    ];
    for call in calls {
        assert_eq!(catch_unwind(AssertUnwindSafe(call)).unwrap_err().downcast_ref(), Some(&7_u8));
    }
    assert_eq!(fill(&*subject.engine, 3, 5), contents(&*subject.engine));
}

/// The transaction still sees the latest commit.
pub fn an_empty_batch_changes_nothing(subject: Subject) {
    let model = fill(&*subject.engine, 4, 5);
    let mut seen = Vec::new();
    let prepare = |snapshot: Arc<dyn Snapshot>| {
        seen.push(Model::of(&*snapshot).unwrap());
        Batch::new()
    };
    update(&*subject.engine, Full, prepare).unwrap();
    assert_eq!(contents(&*subject.engine), model);
    assert_eq!(seen, [model]);
}

/// So a caller that shares a snapshot knows when to replace it.
pub fn the_revision_moves_with_each_commit(subject: Subject) {
    for durability in [Full, Relaxed, Full] {
        let before = subject.engine.revision();
        write(&*subject.engine, durability, &batch(&[("k", Some("v"))])).unwrap();
        assert_ne!(subject.engine.revision(), before);
    }
}

/// No increment is lost, and no snapshot shows a part of one.
pub fn concurrent_commits_take_turns_and_appear_whole(subject: Subject) {
    let engine = &*subject.engine;
    let count = |snapshot: &dyn Snapshot| {
        let rows = Model::of(snapshot).unwrap().0;
        let count = rows.values().next().map_or(0, |value| u32::from_le_bytes(value[..].try_into().unwrap()));
        assert!(rows.len() == if count == 0 { 0 } else { 300 });
        assert!(rows.values().all(|value| *value == count.to_le_bytes()), "a commit shows in part");
        count
    };
    let increment = |snapshot: Arc<dyn Snapshot>| -> Batch {
        let next = (count(&*snapshot) + 1).to_le_bytes();
        (0..300_u16).map(|key| (key.to_be_bytes().into(), Some(next.into()))).collect()
    };
    thread::scope(|scope| {
        let writers = [Full, Relaxed, Relaxed].map(|durability| {
            scope.spawn(move || (0..50).for_each(|_| update(engine, durability, increment).unwrap()))
        });
        let mut last = 0;
        while !writers.iter().all(|writer| writer.is_finished()) {
            let now = count(&*engine.snapshot().unwrap());
            assert!(now >= last, "a snapshot went back in time");
            last = now;
        }
    });
    assert_eq!(count(&*engine.snapshot().unwrap()), 150);
}

/// An open snapshot stays right, whether or not it makes compaction give up.
pub fn compaction_keeps_the_data_and_respects_snapshots(mut subject: Subject) {
    let engine = &*subject.engine;
    let (old, snapshot) = (fill(engine, 5, 50), engine.snapshot().unwrap());
    fill(engine, 6, 50);
    assert!(matches!(engine.compact(Duration::from_millis(10)), Ok(()) | Err(Error::Busy)));
    assert_eq!(Model::of(&*snapshot).unwrap(), old);
    thread::scope(|scope| {
        scope.spawn(|| engine.compact(TIMEOUT).unwrap());
        thread::sleep(Duration::from_millis(20));
        drop(snapshot);
    });
    let model = fill(engine, 7, 5);
    subject.reopen();
    assert_eq!(contents(&*subject.engine), model);
}

/// It finds no fault in a healthy engine, however busy.
pub fn verification_runs_beside_commits(subject: Subject) {
    let engine = &*subject.engine;
    let model = thread::scope(|scope| {
        let writer = scope.spawn(|| fill(engine, 8, 300));
        for _ in 0..10 {
            assert_eq!(engine.verify().unwrap(), [""; 0]);
        }
        writer.join().unwrap()
    });
    assert_eq!(engine.verify().unwrap(), [""; 0]);
    assert_eq!(contents(engine), model);
}

/// Closing also keeps relaxed commits, and does not wait for snapshots.
pub fn a_closed_engine_refuses_every_call(mut subject: Subject) {
    let engine = &*subject.engine;
    let (model, snapshot) = (fill(engine, 9, 30), engine.snapshot().unwrap());
    engine.close().unwrap();
    engine.close().unwrap();
    let outcomes = [
        engine.snapshot().map(drop),
        write(engine, Full, &batch(&[("k", None)])),
        engine.flush(),
        engine.verify().map(drop),
        engine.compact(TIMEOUT),
        engine.size_on_disk().map(drop),
    ];
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(Error::Closed))), "{outcomes:?}");
    if subject.reopen.is_some() {
        subject.reopen();
        assert_eq!(contents(&*subject.engine), model);
        fill(&*subject.engine, 10, 30);
    }
    match Model::of(&*snapshot) {
        Ok(found) => assert_eq!(found, model),
        Err(error) => assert!(matches!(error, Error::SnapshotExpired), "{error:?}"),
    }
}

/// Commits, old and new snapshots, flushes, compactions and reopenings in a seeded order.
pub fn random_operations_agree_with_a_model(mut subject: Subject) {
    let mut random = Rng::with_seed(11);
    let mut model = Model::default();
    let mut held: Vec<(Model, Arc<dyn Snapshot>)> = Vec::new();
    for _ in 0..1500 {
        match random.u8(..200) {
            0 => {
                held.clear();
                subject.reopen();
            }
            1 => {
                held.clear();
                subject.engine.compact(TIMEOUT).unwrap();
            }
            2..6 => subject.engine.flush().unwrap(),
            6..14 => held.push((model.clone(), subject.engine.snapshot().unwrap())),
            14..24 => subject.engine.after_commit(),
            _ => {
                let batch = random_batch(&mut random);
                write(&*subject.engine, if random.u8(..8) == 0 { Full } else { Relaxed }, &batch).unwrap();
                model.apply(&batch);
            }
        }
        model.assert_random_reads(&*subject.engine.snapshot().unwrap(), &mut random);
        if let Some((model, snapshot)) = random.choice(&held) {
            model.assert_random_reads(&**snapshot, &mut random);
        }
    }
    assert_eq!(contents(&*subject.engine), model);
    assert_eq!(subject.engine.verify().unwrap(), [""; 0]);
}
