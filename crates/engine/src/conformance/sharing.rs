//! The promises that matter most where storage is shared or far away.

use std::sync::Arc;
use std::thread;

use fastrand::Rng;

use super::{EVERYTHING, Model, Subject, batch, random_batch, read, update, write};
use crate::Durability::{Full, Relaxed};
use crate::{Batch, Direction, Engine, ScanHint, Sharing, Snapshot, Span};

impl Subject {
    /// Another handle on the same storage, if the engine allows one. Otherwise a check uses the
    /// one handle in both roles.
    fn peer(&mut self) -> Option<Box<dyn Engine>> {
        let is_shared = self.engine.sharing() != Sharing::Exclusive;
        self.reopen.as_mut().filter(|_| is_shared).map(|open| open().unwrap())
    }
}

/// Whether the reads that follow are fewer, more or other than those announced.
pub fn prefetching_changes_no_answer(subject: Subject) {
    let (engine, mut random) = (&*subject.engine, Rng::with_seed(12));
    let mut model = Model::default();
    for round in 0..30 {
        let (stored, later) = (random_batch(&mut random), random_batch(&mut random));
        write(engine, Relaxed, &stored).unwrap();
        model.apply(&stored);
        let snapshot = engine.snapshot().unwrap();
        write(engine, Relaxed, &later).unwrap();

        let keys: Vec<&[u8]> =
            stored.keys().chain(later.keys()).chain(stored.keys()).map(|key| &**key).collect();
        let spans = [EVERYTHING, Span { start: b"a", end: b"q" }, Span { start: b"q", end: b"a" }];
        let hint = |span, direction| ScanHint { span, direction, rows: [0, 1, 5, usize::MAX][round % 4] };
        let scans = spans.map(|span| [hint(span, Direction::Forward), hint(span, Direction::Reverse)]);
        snapshot.prefetch(&[], &[]).unwrap();
        snapshot.prefetch(&keys, scans.as_flattened()).unwrap();
        for key in keys {
            assert_eq!(read(&*snapshot, key).unwrap().as_ref(), model.0.get(key), "get of {key:?}");
        }
        for limit in [1, 6, usize::MAX] {
            spans.iter().for_each(|&span| model.assert_scan(&*snapshot, span, limit));
        }
        model.assert_random_reads(&*snapshot, &mut random);
        model.apply(&later);
    }
}

/// They move the revision, show in new snapshots only, and outlast the handle that made them.
pub fn commits_through_one_handle_reach_another(mut subject: Subject) {
    let peer = subject.peer();
    let handles = [&*subject.engine, peer.as_deref().unwrap_or(&*subject.engine)];
    let (mut model, mut random) = (Model::default(), Rng::with_seed(13));
    let mut held = Vec::new();
    for round in 0..40 {
        let (writer, reader) = (handles[round / 2 % 2], handles[1 - round / 2 % 2]);
        let revision = reader.revision();
        held.push((model.clone(), reader.snapshot().unwrap()));
        let mut changes = random_batch(&mut random);
        changes.extend(batch(&[("round", Some(&round.to_string()))]));
        write(writer, if round % 3 == 0 { Full } else { Relaxed }, &changes).unwrap();
        model.apply(&changes);
        assert_ne!(reader.revision(), revision);
        assert_eq!(Model::of(&*reader.snapshot().unwrap()).unwrap(), model);
    }
    for (model, snapshot) in held {
        assert_eq!(Model::of(&*snapshot).unwrap(), model);
    }
    peer.inspect(|peer| peer.close().unwrap());
    assert_eq!(Model::of(&*subject.engine.snapshot().unwrap()).unwrap(), model);
    write(&*subject.engine, Full, &batch(&[("round", None)])).unwrap();
}

/// A write transaction sees the other handle's last commit, so no increment is lost.
pub fn committers_on_two_handles_shut_each_other_out(mut subject: Subject) {
    let peer = subject.peer();
    let handles = [&*subject.engine, peer.as_deref().unwrap_or(&*subject.engine)];
    let count = |snapshot: &dyn Snapshot| read(snapshot, b"count").unwrap().map_or(0, |value| value[0]);
    let increment = |snapshot: Arc<dyn Snapshot>| {
        Batch::from([(b"count"[..].into(), Some([count(&*snapshot) + 1].into()))])
    };
    thread::scope(|scope| {
        for engine in [handles, handles].concat() {
            scope.spawn(move || (0..25).for_each(|_| update(engine, Full, increment).unwrap()));
        }
    });
    assert_eq!(handles.map(|engine| count(&*engine.snapshot().unwrap())), [100; 2]);
}

/// It writes nothing, and both handles can commit afterwards.
pub fn a_dropped_write_transaction_releases_the_lock(mut subject: Subject) {
    let peer = subject.peer();
    let handles = [peer.as_deref().unwrap_or(&*subject.engine), &*subject.engine];
    let mut model = Model::default();
    for (engine, key) in handles.into_iter().zip(["a", "b"]) {
        let transaction = subject.engine.begin_write().unwrap();
        assert_eq!(Model::of(&*transaction.snapshot()).unwrap(), model);
        drop(transaction);
        let changes = batch(&[(key, Some("v"))]);
        write(engine, Full, &changes).unwrap();
        model.apply(&changes);
    }
    assert_eq!(Model::of(&*subject.engine.snapshot().unwrap()).unwrap(), model);
}
