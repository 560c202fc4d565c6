//! What one process's readers, committers and checkpointer have in common. The files in this folder add
//! the methods that follow the log, commit, sync and checkpoint.
//!
//! Locks are taken in this order: the checkpointer, the write lock, the sync lock, the cursor, the insert
//! lock, the state, the gaps.

mod checkpoint;
pub(super) mod commit;
pub(super) mod follow;
pub(super) mod follower;
mod reload;
mod sync;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use self::follow::Until;
use super::base_tree::{CheckpointProgress, TreeSource};
use super::header::SharedHeader;
use super::log::{Log, Position, random_word};
use super::memtable::{Memtable, MemtableOptions};
use super::peers::{Lock, Peers};
use super::signal::Signal;
use super::state::{Memtables, State, TreeView};
use super::{Opened, Options};
use crate::gaps::Gaps;
use crate::{Error, Observer, Result, Snapshot};

/// How far this process has read the log.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    /// Of the header that it follows. `None` when it read the logs with no writer around, or has yet to.
    pub epoch: Option<u64>,
    pub generation: u64,
    pub segment: u64,
    pub position: Position,
}

pub(crate) struct Shared {
    pub options: Options,
    pub(in crate::wal) memtable_options: MemtableOptions,
    /// About how many rows the tree has.
    pub tree_rows: AtomicUsize,
    /// Tells this engine's entries and checkpoints from any other's.
    pub id: u64,
    /// Counts this engine's attempts to append.
    pub nonces: AtomicU64,
    pub peers: Peers,
    pub logs: [Arc<Log>; 2],
    pub trees: Arc<dyn TreeSource>,
    pub write_lock: Mutex<()>,
    /// Held through a sync, so that a failure is recorded before another thread can believe a success. It
    /// holds the first commit that was seen to be unsynced, and when.
    pub sync_lock: Mutex<Option<(u64, Instant)>>,
    pub cursor: Mutex<Cursor>,
    /// The header's revision when the state last held every visible commit.
    pub followed: AtomicU64,
    /// Held while commits enter the active memtable, which takes one at a time.
    pub insert_lock: Mutex<()>,
    pub state: Mutex<State>,
    pub state_changed: Condvar,
    /// Of the commits that the state holds. It is replaced only under the cursor's lock and the state's.
    pub gaps: Mutex<Arc<Gaps>>,
    /// Counts the changes to the state that the header's revision does not show.
    pub own_revision: AtomicU64,
    pub observer: OnceLock<Arc<dyn Observer>>,
    /// Wakes the background thread.
    pub work: Arc<Signal>,
    /// Checkpointed memtables. Freeing one is slow, so no reader should be the last to hold it.
    pub retired: Mutex<Vec<Arc<Memtable>>>,
}

impl Shared {
    /// Joins the writers that are there, or else recovers the logs.
    pub(super) fn open(options: Options, opened: Opened) -> Result<Self> {
        let Opened { logs, disk, scratch, trees, work } = opened;
        let logs = logs.map(Arc::new);
        let peers = Peers::new(disk, logs[0].clone(), &options)?;
        let (memtables, tree) = (Memtables::new(&Default::default(), 0), TreeView::Suspended);
        let shared = Self {
            followed: peers.header().revision().wrapping_sub(1).into(),
            memtable_options: options.memtable_options(scratch),
            tree_rows: AtomicUsize::new(0),
            options,
            id: random_word(),
            nonces: AtomicU64::new(0),
            peers,
            logs,
            trees,
            write_lock: Mutex::default(),
            sync_lock: Mutex::default(),
            cursor: Mutex::default(),
            insert_lock: Mutex::default(),
            state: Mutex::new(State {
                memtables,
                tree,
                applied: 0,
                latest: None,
                fault: None,
                closed: false,
            }),
            state_changed: Condvar::new(),
            gaps: Mutex::new(Arc::new(Gaps::new(0))),
            own_revision: AtomicU64::new(0),
            observer: OnceLock::new(),
            work,
            retired: Mutex::default(),
        };
        if !shared.options.read_only {
            let opening = shared.peers.lock(Lock::Opening, shared.options.opening_deadline())?;
            let _opening = opening.ok_or(Error::Locked("been opening the database"))?;
            if !(shared.options.multi_process && shared.peers.is_held(Lock::Live)?) {
                shared.recover()?;
                // This syncs what a killed writer left. If the disk refuses, reads should still work.
                drop(shared.try_lock_for_writing());
            }
            shared.peers.join()?;
        }
        shared.follow(Until::Visible).map(|()| shared)
    }

    #[inline]
    pub fn header(&self) -> &SharedHeader {
        self.peers.header()
    }

    #[inline]
    pub fn revision(&self) -> u64 {
        self.own_revision.load(Acquire).wrapping_add(self.header().revision())
    }

    /// Changes the state, drops the cached snapshot, advances the revision and wakes the waiting threads.
    pub fn publish(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let replaced = state.latest.take();
        self.own_revision.fetch_add(1, Release);
        drop(state);
        self.state_changed.notify_all();
        drop(replaced);
    }

    /// Has readers use `tree`, and returns whether they can. A tree with commits that this process has yet to
    /// read would show them too early.
    pub fn publish_tree(&self, tree: Arc<dyn Snapshot>, progress: CheckpointProgress) -> bool {
        let (mut is_usable, mut replaced) = (false, None);
        self.publish(|state| {
            is_usable = progress.begun <= state.memtables.sequence && progress.applied >= state.applied;
            if is_usable {
                replaced = Some(std::mem::replace(&mut state.tree, TreeView::Ready(tree)));
                self.mark_applied(state, progress.applied);
            }
        });
        is_usable
    }

    /// Notes that the tree holds every commit up to `applied`.
    pub fn mark_applied(&self, state: &mut State, applied: u64) {
        state.applied = applied;
        if let Some(frozen) = state.memtables.frozen.take_if(|frozen| frozen.sequence <= applied) {
            self.retire(frozen.memtable);
        }
    }

    pub fn retire(&self, memtable: Arc<Memtable>) {
        self.retired.lock().push(memtable);
        self.work.raise();
    }

    /// Frees the memtables that no snapshot reads, and returns whether any are left.
    pub fn free_retired(&self) -> bool {
        let mut retired = self.retired.lock();
        let unused: Vec<_> = retired.extract_if(.., |memtable| Arc::strong_count(memtable) == 1).collect();
        let has_more = !retired.is_empty();
        drop((retired, unused));
        has_more
    }

    pub fn check_open(&self) -> Result<()> {
        if self.state.lock().closed { Err(Error::Closed) } else { Ok(()) }
    }

    /// How full the active memtable is, where 1 starts a checkpoint.
    pub fn fill(&self, state: &State) -> f64 {
        let active = &state.memtables.active;
        let of_memory = active.memory() as f64 / self.options.memtable_memory() as f64;
        of_memory.max(active.bytes() as f64 / self.memtable_limit() as f64)
    }

    fn memtable_limit(&self) -> usize {
        self.options.memtable_limit(self.tree_rows.load(Relaxed))
    }

    /// When a wait for another process ends that starts now.
    pub fn deadline(&self) -> Instant {
        self.options.deadline()
    }
}
