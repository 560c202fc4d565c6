//! Counters from which JavaScript learns, without a call, that nothing has been committed since it last asked.
//!
//! Invariant: a commit is counted as begun before any read can see it, and as ended after every new read does.
//! So what was the latest state while the two counts were equal stays so until the first one moves.
//! Only this process's commits are counted. Databases may share a pair, which costs them only a needless call.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// Each database has a cache line, which starts with its two counts.
const WORDS_PER_DATABASE: usize = 16;
const DATABASES: usize = 256;

/// Static, so that JavaScript's view of them can never outlive them.
pub static COMMIT_COUNTS: [AtomicU32; DATABASES * WORDS_PER_DATABASE] =
    [const { AtomicU32::new(0) }; DATABASES * WORDS_PER_DATABASE];

/// Where a database's count of begun commits stands in [`COMMIT_COUNTS`]. That of the ended ones follows it.
pub fn counts_at(database_id: u64) -> usize {
    database_id as usize % DATABASES * WORDS_PER_DATABASE
}

/// A commit is under way until this is dropped.
pub struct Committing(usize);

impl Committing {
    pub fn begin(database_id: u64) -> Self {
        let at = counts_at(database_id);
        COMMIT_COUNTS[at].fetch_add(1, SeqCst);
        Self(at)
    }
}

impl Drop for Committing {
    fn drop(&mut self) {
        COMMIT_COUNTS[self.0 + 1].fetch_add(1, SeqCst);
    }
}
