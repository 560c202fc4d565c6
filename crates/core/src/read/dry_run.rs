//! Turns the many small reads of some work into a few round trips, on a remote engine.
//!
//! The work first runs on a recording snapshot, which answers "absent" for a row that it has not fetched
//! and records the read. The recorded rows are fetched together, and the work runs again, since its next
//! reads may depend on them. The real run then finds its rows in memory. A wrong guess costs a round
//! trip and never changes an answer.

use std::sync::Arc;

use cairnkv_engine::{Direction, ScanHint, Snapshot, Span, Visitor};
use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::format::keyspace;
use crate::state::snapshot::State;
use crate::{Result, catch_panic};

/// A record, then its edges, then those edges' rows.
const MAX_ROUNDS: usize = 3;
/// Most scans in a commit look for a few rows.
const ROWS_GUESSED: usize = 16;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Read {
    Get(Vec<u8>),
    Scan { start: Vec<u8>, end: Vec<u8>, forward: bool },
}

struct Recorder {
    real: Arc<dyn Snapshot>,
    reads: Mutex<Reads>,
}

#[derive(Default)]
struct Reads {
    fetched: HashSet<Read>,
    wanted: HashSet<Read>,
}

impl Recorder {
    /// The database's own rows are few, and little can go on without them, so they are read at once.
    fn can_answer(&self, first_key: &[u8], read: impl FnOnce() -> Read) -> bool {
        if keyspace::is_internal(first_key) {
            return true;
        }
        let (mut reads, read) = (self.reads.lock(), read());
        let is_fetched = reads.fetched.contains(&read);
        if !is_fetched {
            reads.wanted.insert(read);
        }
        is_fetched
    }
}

impl Snapshot for Recorder {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> cairnkv_engine::Result<()> {
        if self.can_answer(key, || Read::Get(key.into())) { self.real.get(key, found) } else { Ok(()) }
    }

    fn scan(
        &self,
        span: Span<'_>,
        direction: Direction,
        visit: &mut Visitor<'_>,
    ) -> cairnkv_engine::Result<()> {
        let read = || Read::Scan {
            start: span.start.into(),
            end: span.end.into(),
            forward: direction == Direction::Forward,
        };
        if self.can_answer(span.start, read) { self.real.scan(span, direction, visit) } else { Ok(()) }
    }
}

/// Has the snapshot of `state` fetch what `work` would read. `work` must leave no trace.
pub fn dry_run(state: &State, mut work: impl FnMut(&Arc<State>)) -> Result<()> {
    // No value decides what is read next, so large ones need not be fetched.
    let state = state.stubs.as_deref().unwrap_or(state);
    let recorder = Arc::new(Recorder { real: state.snapshot.clone(), reads: Mutex::default() });
    let recording = Arc::new(State {
        snapshot: recorder.clone(),
        meta: state.meta,
        catalog: state.catalog.clone(),
        stubs: None,
    });
    for _ in 0..MAX_ROUNDS {
        drop(catch_panic(|| {
            work(&recording);
            Ok(())
        }));
        let mut reads = recorder.reads.lock();
        let wanted = std::mem::take(&mut reads.wanted);
        if wanted.is_empty() {
            break;
        }
        let (mut keys, mut scans) = (Vec::new(), Vec::new());
        for read in &wanted {
            match read {
                Read::Get(key) => keys.push(&key[..]),
                Read::Scan { start, end, forward } => {
                    let direction = if *forward { Direction::Forward } else { Direction::Reverse };
                    scans.push(ScanHint { span: Span { start, end }, direction, rows: ROWS_GUESSED });
                }
            }
        }
        state.snapshot.prefetch(&keys, &scans)?;
        reads.fetched.extend(wanted);
    }
    Ok(())
}
