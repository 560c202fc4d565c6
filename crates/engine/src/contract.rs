//! What every engine promises. The conformance suite checks each sentence here.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use crate::Result;

/// Shared, immutable bytes, so that an engine can keep a batch without copying it.
pub type Bytes = Arc<[u8]>;

/// The changes of one commit: a key's new value, or `None` to remove it.
///
/// Keys are 1 byte to 16 KiB long. Values may be empty.
pub type Batch = BTreeMap<Bytes, Option<Bytes>>;

/// The keys from `start` up to, but not including, `end`, in byte order.
/// It is empty when `start >= end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span<'a> {
    /// The least key inside the span.
    pub start: &'a [u8],
    /// The least key above the span.
    pub end: &'a [u8],
}

impl Span<'_> {
    /// Whether no key can lie inside.
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }
}

/// The order in which a scan meets keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Least key first.
    Forward,
    /// Greatest key first.
    Reverse,
}

/// What a commit has survived by the time it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// It survives power loss, and so does every commit before it.
    Full,
    /// Power loss may take it back, but only whole, and together with every commit after it.
    Relaxed,
}

/// Who else may commit to an engine's keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// Nobody: every commit goes through this value.
    Exclusive,
    /// Other processes on this machine. Reads are still quick enough for an event loop.
    Processes,
    /// Other machines. Any call but `revision` and `sharing` may wait for the network.
    Remote,
}

/// The start of a scan that is about to be made.
#[derive(Clone, Copy, Debug)]
pub struct Stretch<'a> {
    /// Exactly the span that will be scanned.
    pub span: Span<'a>,
    /// Its direction.
    pub direction: Direction,
    /// About how many rows will be visited.
    pub rows: usize,
}

/// Receives the key and value of each row of a scan, and says whether to go on.
/// It may read from the same snapshot.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// The keyspace as it stood between two commits. It never changes, and never blocks a commit.
///
/// A snapshot that outlives what it reads from (the engine was closed, or reopened itself after
/// an I/O error) gives either the right answer or [`Error::SnapshotExpired`](crate::Error).
pub trait Snapshot: Send + Sync {
    /// Lends the value of `key` to `found`, or does not call it when there is none.
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()>;

    /// Visits the rows of `span` in order until `visit` breaks.
    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()>;

    /// Announces gets and scans, so that the engine can wait for them all at once: in one round trip
    /// if it is [`Sharing::Remote`], and else in one wait for memory. It changes no answer.
    fn prefetch(&self, _keys: &[&[u8]], _scans: &[Stretch<'_>]) -> Result<()> {
        Ok(())
    }
}

/// One ordered keyspace with snapshots and atomic commits. Any thread may call any method.
pub trait Engine: Send + Sync {
    /// Who else may commit. "Every commit" below then includes theirs.
    fn sharing(&self) -> Sharing {
        Sharing::Exclusive
    }

    /// A snapshot holding every commit that has returned, and none that is not yet as durable
    /// as it asked to be.
    fn snapshot(&self) -> Result<Arc<dyn Snapshot>>;

    /// A number that moves whenever a snapshot taken earlier should be replaced: after a commit,
    /// and when an old snapshot would hold on to space that a new one would not. It is cheap, so
    /// an engine that cannot tell without waiting gives a new number each time.
    fn revision(&self) -> u64;

    /// Shuts out every other committer, calls `prepare` with the latest snapshot, and applies the
    /// batch that it returns, whole or not at all. An empty batch writes nothing.
    ///
    /// After any error but [`Error::OutcomeUnknown`](crate::Error), the batch never appears. An
    /// engine that cannot take a commit may fail without calling `prepare`.
    fn commit(
        &self,
        durability: Durability,
        prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch,
    ) -> Result<()>;

    /// Lets others open storage that was made as the target of a restore. Until now they were refused;
    /// from now on its rows say that it is unfinished. On any other storage it does nothing.
    fn finish_creation(&self) -> Result<()> {
        Ok(())
    }

    /// Does the work that the last commit left for later, such as once its result has been passed on.
    /// It changes no answer, and an engine must cope with its never being called.
    fn tidy(&self) {}

    /// Makes every commit that has returned survive power loss.
    fn flush(&self) -> Result<()>;

    /// Checks the engine's own structures and describes each fault. It changes nothing, and
    /// commits go on beside it.
    fn verify(&self) -> Result<Vec<String>>;

    /// Gives unused space back. Where open snapshots stand in the way, waits up to `patience`
    /// for them to be dropped and then fails with [`Error::Busy`](crate::Error). Meanwhile
    /// `commit` and `snapshot` may wait.
    fn compact(&self, patience: Duration) -> Result<()>;

    /// The bytes that the engine's files take.
    fn size_on_disk(&self) -> Result<u64>;

    /// Flushes, stops the engine's threads and lets go of its files, even while snapshots are
    /// alive. Closing again does nothing; other calls then fail with [`Error::Closed`](crate::Error).
    fn close(&self) -> Result<()>;
}
