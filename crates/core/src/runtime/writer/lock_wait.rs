//! Waiting for another process's write lock.
//!
//! The writer waits in slices, with the group back in its queue between them. So it goes on with its
//! other duties, and each commit fails at its own deadline, wherever in the queue it stands.

use std::time::{Duration, Instant};

use super::group::{self, Blocked};
use crate::runtime::commit::Deadline;
use crate::runtime::inner::DatabaseInner;

pub const SLICE: Duration = Duration::from_millis(50);
/// Keeps an attempt that failed at once from being repeated in a tight loop.
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct LockWait {
    /// Since when every attempt has failed.
    since: Option<Instant>,
}

impl LockWait {
    pub fn end(&mut self) {
        self.since = None;
    }

    /// Queues the group again, and fails whatever has waited long enough. The attempt began at `tried`.
    pub fn requeue(&mut self, db: &DatabaseInner, Blocked { commits, cause }: Blocked, tried: Instant) {
        db.queue.put_back(commits);
        std::thread::sleep(PAUSE.saturating_sub(tried.elapsed()));
        let now = Instant::now();
        // A commit may have spent its time behind this process's own backlog, and still gets a fair try.
        if now - *self.since.get_or_insert(tried) < Deadline::LEAST_WAIT {
            return;
        }
        let (commits, tasks) = db.queue.take_overdue(now);
        group::refuse(db, &commits, &cause);
        tasks.into_iter().for_each(|task| task(Err(cause.clone())));
    }
}
