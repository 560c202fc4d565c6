//! The one thread that changes a database.
//!
//! It takes whatever commits are waiting, checks and applies them in order, and has the engine
//! store them together, so that they share one sync. Start reading at `group::commit`.
//!
//! Invariant: nobody hears of a commit before the engine has returned. Reverse that order and a
//! caller can act on a write that a power cut takes back.

mod batch;
mod claims;
mod follow;
mod group;
mod maintenance;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use cairnkv_engine::Durability;

use self::claims::Claims;
use self::follow::Follower;
pub use self::maintenance::Maintenance;
use crate::runtime::inner::DatabaseInner;
use crate::runtime::queue::{Pace, Work};
use crate::{Result, catch_panic};

/// Long enough for a watcher to outlast a pause of its process, or a restart of the server.
const SHARED_LOG_KEEP_MS: u64 = 60_000;

/// Starts the thread. It ends once the queue is closed and empty.
pub fn spawn(db: Arc<DatabaseInner>) -> Result<JoinHandle<()>> {
    Ok(thread::Builder::new().name("cairnkv-writer".into()).spawn(move || run(&db))?)
}

/// Turns on the change log of a shared database that has none. To be called before [`spawn`].
pub fn start_log(db: &DatabaseInner) -> Result<()> {
    batch::commit_one(db, Durability::Full, |editor| match editor.view().state.meta.log_keep_ms {
        0 => editor.keep_changes(SHARED_LOG_KEEP_MS),
        _ => Ok(()),
    })
}

fn run(db: &DatabaseInner) {
    let (mut claims, mut maintenance, mut follower) =
        (Claims::default(), Maintenance::new(), Follower::new());
    let mut pace = Pace::Slow;
    loop {
        match db.queue.next(maintenance.due().min(follower.due()), &mut pace) {
            Work::Group(commits) => {
                group::commit(db, &mut claims, commits);
                drop(catch_panic(|| {
                    db.engine.after_commit();
                    Ok(())
                }));
                follower.hurry();
            }
            Work::Task(task) => drop(catch_panic(|| {
                task(db);
                Ok(())
            })),
            Work::Nothing => {}
            Work::Stop => return,
        }
        follower.run_if_due(db);
        maintenance.run_if_due(db);
    }
}
