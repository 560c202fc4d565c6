//! The one thread that changes a database.
//!
//! It takes whatever commits are waiting, checks and applies them in order, and has the engine
//! store them together, so that they share one sync. Start reading at `group::commit`.
//!
//! Invariant: nobody hears of a commit before the engine has returned. Reverse that order and a
//! caller can act on a write that a power cut takes back.

mod batch;
mod claims;
pub mod compression;
mod follow;
mod group;
mod lock_wait;
mod maintenance;
mod shared_words;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use cairnkv_engine::Durability;

use self::batch::OpenWrite;
use self::claims::Claims;
use self::follow::Follower;
use self::lock_wait::LockWait;
pub use self::maintenance::Maintenance;
use crate::runtime::commit::Deadline;
use crate::runtime::inner::DatabaseInner;
use crate::runtime::queue::{Pace, Work};
use crate::{Result, catch_panic};

/// Long enough for a watcher to outlast a pause of its process, or a restart of the server.
const SHARED_LOG_KEEP_MS: u64 = 60_000;
/// Stands for never.
const LONGEST_SLEEP: Duration = Duration::from_secs(365 * 86_400);

/// Starts the thread. It ends once the queue is closed and empty.
pub fn spawn(db: Arc<DatabaseInner>) -> Result<JoinHandle<()>> {
    Ok(thread::Builder::new().name("cairnkv-writer".into()).spawn(move || run(&db))?)
}

/// Turns on the change log of a shared database that has none. To be called before [`spawn`].
pub fn start_log(db: &DatabaseInner, lock_timeout: Duration) -> Result<()> {
    let deadline = Deadline::after(lock_timeout);
    let begin = || loop {
        match OpenWrite::begin(db, lock_wait::SLICE) {
            Err(error) if error.is_locked() && !deadline.has_passed(Instant::now()) => {}
            begun => return begun,
        }
    };
    batch::commit_one(begin, Durability::Full, |editor| match editor.view().state.meta.log_keep_ms {
        0 => editor.keep_changes(SHARED_LOG_KEEP_MS),
        _ => Ok(()),
    })
}

fn run(db: &Arc<DatabaseInner>) {
    let (mut claims, mut maintenance, mut follower) =
        (Claims::default(), Maintenance::new(), Follower::new());
    let (mut pace, mut lock_wait) = (Pace::Slow, LockWait::default());
    loop {
        match db.queue.next(maintenance.due().min(follower.due()), &mut pace) {
            Work::Group(commits) => {
                let tried = Instant::now();
                match group::commit(db, &mut claims, commits, lock_wait::SLICE) {
                    Ok(()) => lock_wait.end(),
                    Err(blocked) => lock_wait.requeue(db, blocked, tried),
                }
                drop(catch_panic(|| {
                    db.engine.after_commit();
                    Ok(())
                }));
                follower.hurry();
                compression::train_if_wanted(db);
                db.rest.set(false);
            }
            Work::Task(task) => {
                drop(catch_panic(|| {
                    task(Ok(db));
                    Ok(())
                }));
                db.rest.set(false);
            }
            Work::Nothing => {}
            Work::Stop => return,
        }
        if db.queue.take_nudge() {
            follower.hurry();
        }
        follower.run_if_due(db);
        maintenance.run_if_due(db);
    }
}
