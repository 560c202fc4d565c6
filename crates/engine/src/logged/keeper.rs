//! What the log and the memtables need of the tree behind them.

use std::ops::ControlFlow;
use std::time::Duration;

use crate::{Result, Snapshot, Visitor};

/// The only writer of a tree.
pub(crate) trait Keeper: Send + 'static {
    /// Whether the tree must be reopened, which `catch_up` does.
    fn is_broken(&self) -> bool {
        false
    }

    /// Checkpoints the frozen memtable if there is one. Commits are refused from a failure until
    /// the next success.
    fn catch_up(&mut self) -> Result<()>;

    /// Does one short step of upkeep, and returns whether more steps are due at once.
    fn tend(&mut self) -> bool;

    /// Frees the files that no snapshot reads, and returns whether to come back for more.
    fn free_space(&mut self) -> bool {
        false
    }

    /// Describes the faults in the tree's files.
    fn verify(&self) -> Result<Vec<String>>;

    /// Moves every commit into the tree and packs it.
    fn compact(&mut self, patience: Duration) -> Result<()>;
}

/// A tree, as the key filter sees it.
pub(crate) trait Base {
    type State: BaseState;

    fn state(&self) -> Result<Self::State>;
}

/// One state of a tree.
pub(crate) trait BaseState: Snapshot + 'static {
    /// At least the number of keys.
    fn rows(&self) -> Result<usize>;

    /// Visits the rows above `reached`, moving it along, and says whether `visit` broke off.
    /// Keys out of order are an error, since resuming after one could skip rows.
    fn scan_after(&self, reached: &mut Vec<u8>, visit: &mut Visitor<'_>) -> Result<ControlFlow<()>>;
}
