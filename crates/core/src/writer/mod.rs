//! The one thread that changes a database.
//!
//! It takes whatever commits are waiting, checks and applies them in order, and has the engine
//! store them together, so that they share one sync.
//!
//! Invariant: nobody hears of a commit before the engine has returned. Reverse that order and a
//! caller can act on a write that a power cut takes back.

mod batch;
mod claims;
mod follow;
mod group;
mod queue;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use cairnkv_engine::Durability;
use parking_lot::Mutex;

use self::claims::Claims;
pub use self::claims::Turn;
use self::follow::Follower;
pub use self::queue::Queue;
use self::queue::{Pace, Work};
pub use self::upkeep::Upkeep;
use crate::read_set::ReadSet;
use crate::shared::Shared;
use crate::{Result, catch_panic};

/// Long enough for a watcher to outlast a pause of its process, or a restart of the server.
const SHARED_LOG_KEEP_MS: u64 = 60_000;

/// Where the writer's answers go. It is called on the writer's thread, and must not block.
pub trait Sink: Send + Sync {
    /// Takes the answer to request `id`: the sum of what its ops yielded.
    fn deliver(&self, id: u32, answer: Result<f64>);

    /// Returns the ops of request `id`, none of which was applied, to be encoded again for the
    /// indexes that the store has now. The handle's later writes come back too, until it resumes.
    fn hand_back(&self, id: u32, ops: &[u8]);

    /// Called after a run of answers, so that a whole group costs one wake-up.
    fn wake(&self);
}

/// The address of one answer.
pub struct Reply {
    /// Who gets it.
    pub sink: Arc<dyn Sink>,
    /// What the sink knows the request by.
    pub id: u32,
}

/// Ops that apply together or not at all.
pub struct Commit {
    pub accepted: Instant,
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

/// Starts the thread. It ends once the queue is closed and empty.
pub fn spawn(shared: Arc<Shared>) -> Result<JoinHandle<()>> {
    Ok(thread::Builder::new().name("cairnkv-writer".into()).spawn(move || run(&shared))?)
}

/// Turns on the change log of a shared database that has none. To be called before [`spawn`].
pub fn start_log(shared: &Shared) -> Result<()> {
    batch::write(shared, Durability::Full, |editor, _| match editor.view().state.meta.log_keep_ms {
        0 => editor.commit(|editor| editor.keep_changes(SHARED_LOG_KEEP_MS)),
        _ => Ok(()),
    })
}

fn run(shared: &Shared) {
    let (mut claims, mut upkeep, mut follower) = (Claims::default(), Upkeep::new(), Follower::new());
    let mut pace = Pace::Slow;
    loop {
        match shared.queue.next(upkeep.due().min(follower.due()), &mut pace) {
            Work::Group(commits) => {
                group::commit(shared, &mut claims, commits);
                drop(catch_panic(|| {
                    shared.engine.tidy();
                    Ok(())
                }));
                follower.hurry();
            }
            Work::Task(task) => drop(catch_panic(|| {
                task(shared);
                Ok(())
            })),
            Work::Nothing => {}
            Work::Stop => return,
        }
        follower.run_if_due(shared);
        upkeep.run_if_due(shared);
    }
}
