//! A commit as it waits in the writer's queue.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use cairnkv_engine::Durability;
use parking_lot::Mutex;

use crate::runtime::reply::Reply;
use crate::state::read_set::ReadSet;

/// What a waiting commit costs beside its ops, here and as a promise in JavaScript.
const COMMIT_OVERHEAD: usize = 512;

/// Ops that apply together or not at all.
pub struct Commit {
    pub deadline: Deadline,
    pub ops: Vec<u8>,
    /// What `reads` took when it was queued.
    pub read_bytes: usize,
    /// `Some` for a transaction.
    pub reads: Option<Arc<Mutex<ReadSet>>>,
    /// Set from when one of the handle's writes is handed back, so that none overtakes it.
    pub halted: Arc<AtomicBool>,
    pub turn: Option<Turn>,
    pub durability: Durability,
    pub reply: Reply,
}

impl Commit {
    pub(super) fn bytes(&self) -> usize {
        self.ops.len() + self.read_bytes + COMMIT_OVERHEAD
    }
}

/// What a handle's commits have in common.
#[derive(Clone)]
pub struct WriteAccess {
    pub durability: Durability,
    /// See [`Commit::halted`].
    pub halted: Arc<AtomicBool>,
    pub lock_timeout: Duration,
}

/// For how long some work may wait for other processes.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub accepted: Instant,
    timeout: Duration,
}

impl Deadline {
    /// Programs give a `lockTimeout` of 0 to make `open` fail at once, and their writes must still get a turn.
    pub const LEAST_WAIT: Duration = Duration::from_millis(250);

    pub fn after(lock_timeout: Duration) -> Self {
        Self { accepted: Instant::now(), timeout: lock_timeout.max(Self::LEAST_WAIT) }
    }

    pub fn has_passed(&self, now: Instant) -> bool {
        now - self.accepted >= self.timeout
    }
}

/// The place in line of a transaction that runs again when it loses.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turn {
    /// From its last [`Error::Conflict`](crate::Error::Conflict); 0 on its first run.
    pub ticket: u64,
    /// How long its next run may need.
    pub lease: Duration,
}
