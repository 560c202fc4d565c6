//! The checks that every [`Engine`] must pass. [`conformance_tests!`](crate::conformance_tests)
//! turns each into a test:
//!
//! ```
//! use cairnkv_engine::conformance::Subject;
//! use cairnkv_engine::memory::Memory;
//!
//! cairnkv_engine::conformance_tests!(memory, Subject::volatile(Memory::new));
//! ```
//!
//! A check reports a broken promise by panicking.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

pub mod checks;
mod model;
mod sharing;

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::{Batch, Direction, Durability, Engine, Result, Snapshot, Span};
pub use model::{Model, random_batch};

/// A span around every key that the checks write.
pub const EVERYTHING: Span<'static> = Span { start: &[], end: &[0xff; 64] };

type Opener = Box<dyn FnMut() -> Result<Box<dyn Engine>>>;

/// An engine under test, which starts out empty.
pub struct Subject {
    engine: Box<dyn Engine>,
    reopen: Option<Opener>,
}

impl Subject {
    /// An engine that forgets its data on closing.
    pub fn volatile<E: Engine + 'static>(open: impl FnOnce() -> Result<E>) -> Self {
        Self { engine: Box::new(open().unwrap()), reopen: None }
    }

    /// An engine that keeps its data. Every call of `open` must open the same storage.
    pub fn durable<E: Engine + 'static>(mut open: impl FnMut() -> Result<E> + 'static) -> Self {
        let mut open: Opener = Box::new(move || Ok(Box::new(open()?)));
        Self { engine: open().unwrap(), reopen: Some(open) }
    }

    /// Closes a durable engine and opens it again. A volatile one stays as it is.
    fn reopen(&mut self) {
        if let Some(open) = &mut self.reopen {
            self.engine.close().unwrap();
            self.engine = open().unwrap();
        }
    }
}

/// A batch from text, where `None` removes the key.
pub fn batch(changes: &[(&str, Option<&str>)]) -> Batch {
    changes
        .iter()
        .map(|(key, value)| (key.as_bytes().into(), value.map(|value| value.as_bytes().into())))
        .collect()
}

/// Commits a batch that depends on no read.
pub fn write(engine: &dyn Engine, durability: Durability, batch: &Batch) -> Result<()> {
    engine.begin_write()?.commit(batch.clone(), durability)
}

/// Commits the batch that `prepare` makes from the latest state.
pub fn update(
    engine: &dyn Engine,
    durability: Durability,
    prepare: impl FnOnce(Arc<dyn Snapshot>) -> Batch,
) -> Result<()> {
    let transaction = engine.begin_write()?;
    let batch = prepare(transaction.snapshot());
    transaction.commit(batch, durability)
}

/// A copy of the value of `key`.
pub fn read(snapshot: &dyn Snapshot, key: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut value = None;
    snapshot
        .get(key, &mut |found| assert!(value.replace(found.to_vec()).is_none(), "found was called twice"))?;
    Ok(value)
}

/// Copies of the first rows of a scan, up to `limit`, which is at least 1.
pub fn rows(
    snapshot: &dyn Snapshot,
    span: Span<'_>,
    direction: Direction,
    limit: usize,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut rows = Vec::new();
    snapshot.scan(span, direction, &mut |key, value| {
        rows.push((key.to_vec(), value.to_vec()));
        if rows.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(rows)
}

/// Declares a module `$name` with one test for each check. `$subject` makes a new
/// [`Subject`](crate::conformance::Subject) and is evaluated once a test.
#[macro_export]
macro_rules! conformance_tests {
    ($name:ident, $subject:expr) => {
        mod $name {
            $crate::conformance_tests!(@each $subject;
                scans_respect_their_bounds_in_both_directions
                extreme_keys_and_values_come_back_unchanged
                a_snapshot_never_changes
                a_visitor_may_read_and_commit
                a_panic_in_a_callback_reaches_the_caller
                an_empty_batch_changes_nothing
                a_dropped_write_transaction_releases_the_lock
                the_revision_moves_with_each_commit
                concurrent_commits_take_turns_and_appear_whole
                compaction_keeps_the_data_and_respects_snapshots
                verification_runs_beside_commits
                a_closed_engine_refuses_every_call
                random_operations_agree_with_a_model
                prefetching_changes_no_answer
                commits_through_one_handle_reach_another
                committers_on_two_handles_shut_each_other_out
            );
        }
    };
    (@each $subject:expr; $($check:ident)*) => {
        $(
            #[test]
            fn $check() {
                use super::*;
                $crate::conformance::checks::$check($subject);
            }
        )*
    };
}
