//! What one process holds of the database in memory, and how a snapshot is made of it.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use super::layered::{EntrySnapshot, MemtableSnapshot};
use super::log::Entry;
use super::memtable::{Memtable, MemtableOptions};
use crate::{Error, Snapshot};

/// The commits of the segment before the active one. Reads prefer it to the tree until the tree holds it all.
#[derive(Clone)]
pub(crate) struct FrozenMemtable {
    pub memtable: Arc<Memtable>,
    /// Its last commit.
    pub sequence: u64,
}

/// Every commit that the tree may lack, oldest first: `frozen`, `active`, `entries`.
pub(crate) struct Memtables {
    pub frozen: Option<FrozenMemtable>,
    pub active: Arc<Memtable>,
    /// The last commit in `active`.
    pub inserted: u64,
    /// The commits after `inserted`. Those after `sequence` are not visible yet, and may be taken back.
    pub entries: VecDeque<Arc<Entry>>,
    /// The last visible commit.
    pub sequence: u64,
    /// The commits that are not known to be durable. A failed sync may drop them from the file for good.
    pub unsynced: VecDeque<Arc<Entry>>,
}

impl Memtables {
    pub fn new(options: &MemtableOptions, sequence: u64) -> Self {
        let (entries, unsynced) = Default::default();
        let active = Arc::new(Memtable::new(options));
        Self { frozen: None, active, inserted: sequence, entries, sequence, unsynced }
    }

    /// The state after commit `sequence`, which must not be before `inserted`.
    pub fn over(&self, tree: Arc<dyn Snapshot>, sequence: u64) -> Arc<dyn Snapshot> {
        let mut base = tree;
        if let Some(frozen) = &self.frozen {
            base = MemtableSnapshot::over(base, &frozen.memtable, frozen.sequence);
        }
        base = MemtableSnapshot::over(base, &self.active, self.inserted);
        for entry in self.entries.iter().take_while(|entry| entry.head.sequence <= sequence) {
            base = Arc::new(EntrySnapshot { entry: entry.clone(), base });
        }
        base
    }

    pub fn push(&mut self, entry: Arc<Entry>) {
        self.unsynced.push_back(entry.clone());
        self.entries.push_back(entry);
    }

    pub fn forget_durable(&mut self, durable: u64) {
        let count = self.unsynced.partition_point(|entry| entry.head.sequence <= durable);
        self.unsynced.drain(..count);
    }

    pub fn is_empty(&self) -> bool {
        self.active.bytes() == 0 && self.entries.is_empty()
    }
}

/// What readers get of the tree.
pub(crate) enum TreeView {
    Ready(Arc<dyn Snapshot>),
    /// Another process wants to compact it. It serves for as long as some snapshot keeps it pinned anyway.
    Released(Weak<dyn Snapshot>),
    /// This process is compacting it, so readers wait.
    Suspended,
    /// The tree cannot be read, or the engine is closed.
    Failed(Error),
}

impl TreeView {
    pub fn pinned(&self) -> Option<Arc<dyn Snapshot>> {
        match self {
            Self::Ready(tree) => Some(tree.clone()),
            Self::Released(tree) => tree.upgrade(),
            _ => None,
        }
    }
}

pub(crate) struct State {
    pub memtables: Memtables,
    pub tree: TreeView,
    /// The last commit that `tree` holds whole. The memtables hold all later ones.
    pub applied: u64,
    /// The visible commits over the tree, made when first asked for.
    pub latest: Option<Arc<dyn Snapshot>>,
    /// Why this process's checkpoints fail. Its commits are refused meanwhile.
    pub fault: Option<Error>,
    pub closed: bool,
}
