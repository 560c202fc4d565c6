//! What every engine promises. The conformance suite checks each sentence here.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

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

/// Describes a coming scan to [`Snapshot::prefetch`].
#[derive(Clone, Copy, Debug)]
pub struct ScanHint<'a> {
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
    /// Calls `found` with the value of `key`, or does not call it if the key is absent.
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()>;

    /// Visits the rows of `span` in order until `visit` breaks.
    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()>;

    /// Prefetches what these gets and scans will read: in one round trip on a [`Sharing::Remote`] engine,
    /// and otherwise into the CPU cache. It changes no answer.
    fn prefetch(&self, _keys: &[&[u8]], _scans: &[ScanHint<'_>]) -> Result<()> {
        Ok(())
    }
}

/// The right to make the next commit, from [`Engine::begin_write`]. Dropping it aborts: nothing is
/// written and the write lock is released, also during a panic.
///
/// It stays on the thread that began it. Until it ends, that thread may read snapshots, but must not
/// call a method of the engine that waits for committers, such as `begin_write`, `compact` or `close`.
pub trait WriteTransaction {
    /// The latest state. No other commit can come between this snapshot and [`Self::commit`].
    ///
    /// Under [`Sharing::Processes`] it may hold commits that are not durable yet and may be taken back. So
    /// nothing learnt from it may be shown or kept until `commit` has succeeded, even with an empty batch.
    fn snapshot(&self) -> Arc<dyn Snapshot>;

    /// Words that pass from each write transaction to the next in all processes, and are not stored. They are
    /// zero at first, and a killed process may leave them half written. Empty unless [`Sharing::Processes`].
    fn shared_words(&self) -> &[AtomicU64] {
        &[]
    }

    /// Stores `batch`, whole or not at all, and releases the write lock. An empty batch writes nothing,
    /// but [`Durability::Full`] still makes the earlier commits durable.
    ///
    /// After any error but [`Error::OutcomeUnknown`](crate::Error), the batch never appears. A remote
    /// engine that has lost its lock to another committer fails with [`Error::Overtaken`](crate::Error).
    fn commit(self: Box<Self>, batch: Batch, durability: Durability) -> Result<()>;
}

/// A key with its new value, or with `None` to remove it.
pub type Mutation<'a> = (&'a [u8], Option<&'a [u8]>);

/// Hears what other processes commit under [`Sharing::Processes`], so that a cache can follow them.
/// It is called on any thread, and must neither wait nor call the engine.
pub trait Observer: Send + Sync {
    /// Another process's commit, in key order. Commits come one at a time and in order, each before any
    /// snapshot holds it, and before a later commit of this process begins.
    fn before_commit(&self, mutations: &[Mutation<'_>]);

    /// Commits were skipped, or announced ones were taken back. This comes before any other snapshot holds
    /// the state of `snapshot`, from which the announcements go on.
    fn reset(&self, snapshot: &dyn Snapshot);

    /// There is a newer snapshot, or another process needs the old ones to be dropped.
    fn changed(&self);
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

    /// A number that changes whenever a cached snapshot should be replaced: after a commit, and when the
    /// old snapshot holds space that a new one would free. The call must be cheap, so an engine that
    /// cannot tell without waiting returns a new number each time.
    fn revision(&self) -> u64;

    /// Waits for the write lock, which shuts out every other committer, and starts a transaction.
    /// An engine that already knows that it cannot take a commit fails here.
    fn begin_write(&self) -> Result<Box<dyn WriteTransaction + '_>>;

    /// Like `begin_write`, but waits for other processes only until `deadline`, and then fails with
    /// [`Error::Locked`](crate::Error).
    fn begin_write_by(&self, _deadline: Instant) -> Result<Box<dyn WriteTransaction + '_>> {
        self.begin_write()
    }

    /// Whether `snapshot` could now wait for another process, or take long to catch up with one. After a
    /// `false`, it does not wait for another process for as long as the caller holds the latest snapshot.
    fn would_block(&self) -> bool {
        false
    }

    /// Sets who hears of other processes' commits, once. Its first call is a [`Observer::reset`].
    fn observe(&self, _observer: Arc<dyn Observer>) {}

    /// Opens the target of a restore to other clients, which were refused until now. From here on, a row
    /// in the database marks the restore as unfinished. On any other storage this does nothing.
    fn finish_creation(&self) -> Result<()> {
        Ok(())
    }

    /// Does work that the last commit deferred, so that its caller could be answered first. It changes no
    /// answer, and an engine must work even if this is never called.
    fn after_commit(&self) {}

    /// Makes every commit that has returned survive power loss.
    fn flush(&self) -> Result<()>;

    /// Checks the engine's own structures and describes each fault. It changes nothing, and
    /// commits go on beside it.
    fn verify(&self) -> Result<Vec<String>>;

    /// Gives unused space back. Where open snapshots stand in the way, waits up to `timeout`
    /// for them to be dropped and then fails with [`Error::Busy`](crate::Error). Meanwhile
    /// `begin_write` and `snapshot` may wait.
    fn compact(&self, timeout: Duration) -> Result<()>;

    /// The bytes that the engine's files take.
    fn size_on_disk(&self) -> Result<u64>;

    /// Flushes, stops the engine's threads and lets go of its files, even while snapshots are
    /// alive. Closing again does nothing; other calls then fail with [`Error::Closed`](crate::Error).
    fn close(&self) -> Result<()>;
}
