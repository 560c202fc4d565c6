//! What the log and the memtables need of the tree behind them.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use crate::Mutation;
use crate::{Result, Snapshot, Visitor};

/// How far into the sequence of logged commits the tree has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CheckpointProgress {
    /// The tree holds every commit up to this one.
    pub applied: u64,
    /// It may hold parts of the commits up to this one.
    pub begun: u64,
}

/// Gives the state of a tree that its files hold now, whichever process wrote it.
pub(crate) trait TreeSource: Send + Sync {
    fn latest(&self) -> Result<(Arc<dyn Snapshot>, CheckpointProgress)>;
}

/// Writes a tree. `checkpoint`, `compact` and `close` are called under the checkpoint lock.
pub(crate) trait Checkpointer: Send + 'static {
    /// Writes the frozen memtable to the tree, if there is one. After a failure, commits are refused until
    /// a later call succeeds.
    fn checkpoint(&mut self) -> Result<()>;

    /// Does one short step of background work, and returns whether another step is due at once.
    fn maintenance_step(&mut self) -> bool;

    /// Frees the files that no snapshot reads, and returns whether to come back for more.
    fn free_space(&mut self) -> bool {
        false
    }

    /// Describes the faults in the tree's files.
    fn verify(&self) -> Result<Vec<String>>;

    /// Moves every commit into the tree and packs it.
    fn compact(&mut self, timeout: Duration) -> Result<()>;

    /// Leaves the tree's files closed cleanly. Without this call, dropping it must not write to them.
    fn close(&mut self) {}
}

/// A tree, as the key filter sees it.
pub(crate) trait BaseTree {
    type State: BaseSnapshot;

    fn state(&self) -> Result<Self::State>;
}

/// A snapshot of the tree alone, without the memtables.
pub(crate) trait BaseSnapshot: Snapshot + 'static {
    /// An upper bound on the number of keys.
    fn rows(&self) -> Result<usize>;

    /// Visits the rows after the key in `reached`, updates `reached` as it goes, and returns whether
    /// `visit` stopped the scan. Keys out of order are an error, since resuming after such a key could
    /// skip rows.
    fn scan_after(&self, reached: &mut Vec<u8>, visit: &mut Visitor<'_>) -> Result<ControlFlow<()>>;
}
