//! Keeps a process's memtables level with the log, and makes snapshots of them.
//!
//! A process copies what it reads from the log, so it pins nothing there. If it falls so far behind that a
//! log has been reused, it starts again from the tree (`reload.rs`).
//!
//! Invariant: only the holder of the write lock reads entries that are not visible yet.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use super::reload::Reloads;
use super::{Cursor, Shared};
use crate::gaps::{Gaps, SkippingSnapshot};
use crate::wal::base_tree::CheckpointProgress;
use crate::wal::header::Tail;
use crate::wal::log::{Entry, FIRST_ENTRY, LogReader};
use crate::wal::memtable::Memtable;
use crate::wal::peers::POLL;
use crate::wal::state::{FrozenMemtable, TreeView};
use crate::{Error, Observer, Result, Snapshot};

/// A read searches each commit that has not entered the memtable, so no more than this many are left out.
const MAX_UNINSERTED: usize = 8;
/// Catching up with more than this takes too long for an event loop.
const MAX_QUICK_BYTES: u64 = 1 << 20;

/// How far to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::wal) enum Until {
    Visible,
    /// To the last entry. The write lock must be held.
    End,
}

impl Shared {
    /// Every visible commit.
    pub fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.snapshot_until(Until::Visible)
    }

    pub(in crate::wal) fn snapshot_until(&self, until: Until) -> Result<Arc<dyn Snapshot>> {
        loop {
            self.catch_up(until)?;
            let mut state = self.state.lock();
            let memtables = &state.memtables;
            let last =
                memtables.entries.back().filter(|_| until == Until::End).map(|entry| entry.head.sequence);
            let sequence = memtables.sequence.max(last.unwrap_or(0));
            if let Some(latest) = state.latest.clone().filter(|_| sequence == memtables.sequence) {
                return Ok(latest);
            }
            let over = |tree| -> Arc<dyn Snapshot> {
                let (base, gaps) = (memtables.over(tree, sequence), self.gaps.lock().clone());
                Arc::new(SkippingSnapshot { base, gaps, sequence })
            };
            match (&state.tree, state.tree.pinned()) {
                (TreeView::Ready(_), Some(tree)) if sequence == memtables.sequence => {
                    let latest = over(tree);
                    return Ok(state.latest.insert(latest).clone());
                }
                (_, Some(tree)) => return Ok(over(tree)),
                (TreeView::Failed(error), _) => return Err(error.clone()),
                (TreeView::Suspended, _) => self.state_changed.wait(&mut state),
                _ => {
                    drop(state);
                    let (tree, progress) = self.pin_latest_tree()?;
                    self.publish_tree(tree, progress);
                }
            }
        }
    }

    /// Whether [`Self::snapshot`] could wait for another process, or has much to read.
    pub fn would_block(&self) -> bool {
        if !self.peers.has_other_writers() {
            return false;
        }
        if self.peers.is_compacting() {
            return true;
        }
        let header = self.header();
        if self.followed.load(Acquire) == header.revision() {
            return false;
        }
        // Whoever holds the cursor may be reloading.
        let Some(cursor) = self.cursor.try_lock_for(POLL / 4).map(|cursor| *cursor) else { return true };
        let tail = header.tail();
        let unread = match tail.segment.wrapping_sub(cursor.segment) {
            0 => tail.end.offset.saturating_sub(cursor.position.offset),
            1 => tail.end.offset + tail.sealed.offset.saturating_sub(cursor.position.offset),
            _ => u64::MAX,
        };
        unread > MAX_QUICK_BYTES
            || cursor.epoch != Some(header.epoch())
            || cursor.generation != header.status().generation()
    }

    pub fn observe(&self, observer: Arc<dyn Observer>) {
        let mut cursor = self.cursor.lock();
        if !self.peers.has_other_writers() || self.observer.set(observer.clone()).is_err() {
            return;
        }
        let state = self.state.lock();
        let (memtables, tree) = (&state.memtables, state.tree.pinned());
        match tree.filter(|_| cursor.position.sequence == memtables.sequence) {
            Some(tree) => observer.reset(&*memtables.over(tree, memtables.sequence)),
            // It has not heard of the entries that are not visible yet, so the next read reloads.
            None => {
                cursor.epoch = None;
                self.followed.store(self.header().revision().wrapping_sub(1), Release);
            }
        }
    }

    pub(in crate::wal) fn catch_up(&self, until: Until) -> Result<()> {
        let header = self.header();
        if until == Until::Visible && self.followed.load(Acquire) == header.revision() {
            return Ok(());
        }
        self.follow(until)
    }

    pub fn follow_visible(&self) -> Result<()> {
        self.follow(Until::Visible)
    }

    /// Unlike `catch_up`, this also notices a switch of logs that no commit has followed yet.
    pub(in crate::wal) fn follow(&self, until: Until) -> Result<()> {
        let mut cursor = self.cursor.lock();
        let state = self.state.lock();
        if let TreeView::Failed(Error::Closed) = state.tree {
            return Err(Error::Closed);
        }
        let before = state.memtables.sequence;
        drop(state);
        let mut reloads: Option<Reloads> = None;
        loop {
            // A reader may find the shared header only now.
            let revision = self.header().revision();
            if cursor.epoch.is_none() && self.followed.load(Acquire) == revision && self.options.read_only {
                break;
            }
            if self.read_log(&mut cursor, until)? {
                self.followed.store(revision, Release);
                break;
            }
            match &mut reloads {
                Some(reloads) => self.allow_another_reload(reloads)?,
                None => reloads = Some(self.begin_reloads()),
            }
            self.reload(&mut cursor)?;
        }
        drop(cursor);
        let state = self.state.lock();
        let (sequence, uninserted) = (state.memtables.sequence, state.memtables.entries.len());
        drop(state);
        if uninserted > MAX_UNINSERTED {
            self.insert_entries();
        }
        if let Some(observer) = self.observer.get().filter(|_| sequence != before || reloads.is_some()) {
            observer.changed();
        }
        Ok(())
    }

    /// Returns false if the log no longer leads on from the cursor.
    fn read_log(&self, cursor: &mut Cursor, until: Until) -> Result<bool> {
        let header = self.header();
        let status = header.status();
        let tail = header.tail();
        if cursor.epoch != Some(header.epoch()) {
            return Ok(false);
        }
        // The tail must not be from after a repair that the status does not show.
        if header.status().generation() != status.generation() {
            return self.read_log(cursor, until);
        }
        if cursor.generation != status.generation() {
            if self.peers.has_other_writers() {
                return Ok(false);
            }
            self.drop_invisible_entries(cursor);
            cursor.generation = status.generation();
        }
        if tail.segment == cursor.segment + 1 {
            // A segment is durable, and so visible, before the next one begins.
            let sealed = tail.sealed;
            if !self.read_entries(cursor, sealed.offset, sealed.sequence, sealed.sequence)?
                || !self.switch_segment(cursor, &tail)?
            {
                return Ok(false);
            }
        }
        let last = if until == Until::End { tail.end.sequence } else { status.visible() };
        Ok(tail.segment == cursor.segment
            && self.read_entries(cursor, tail.end.offset, last, status.visible())?)
    }

    /// Reads up to commit `last`, which lies before the offset `limit`, and shows those up to `visible`.
    fn read_entries(&self, cursor: &mut Cursor, limit: u64, last: u64, visible: u64) -> Result<bool> {
        let mut reader = LogReader::new(&self.logs[(cursor.segment % 2) as usize], cursor.position, limit);
        while cursor.position.sequence < last {
            let entry = reader.next()?.filter(|entry| entry.head.sequence == cursor.position.sequence + 1);
            let Some(entry) = entry else { return Ok(false) };
            if let Some(observer) = self.observer.get() {
                let mutations: Vec<_> =
                    entry.mutations.iter().map(|(key, value)| (&**key, value.as_deref())).collect();
                observer.before_commit(&mutations);
            }
            self.add_entry(Arc::new(entry));
            cursor.position = reader.position;
        }
        self.show(visible.min(cursor.position.sequence));
        Ok(true)
    }

    pub(in crate::wal) fn add_entry(&self, entry: Arc<Entry>) {
        let gaps = self.gaps.lock().clone();
        let puts = entry.mutations.iter().filter(|(_, value)| value.is_some());
        gaps.commit(entry.head.sequence, puts.map(|(key, _)| &**key));
        self.state.lock().memtables.push(entry);
        self.work.stir();
    }

    fn show(&self, sequence: u64) {
        let mut state = self.state.lock();
        state.memtables.forget_durable(self.header().durable().min(sequence));
        if sequence > state.memtables.sequence {
            state.memtables.sequence = sequence;
            let replaced = state.latest.take();
            drop(state);
            drop(replaced);
        }
    }

    fn drop_invisible_entries(&self, cursor: &mut Cursor) {
        let memtables = &mut self.state.lock().memtables;
        let is_visible = |entry: &Arc<Entry>| entry.head.sequence <= memtables.sequence;
        if let Some(first) = memtables.entries.iter().find(|entry| !is_visible(entry)) {
            cursor.position = first.start;
        }
        let visible = memtables.sequence;
        *self.gaps.lock() = Arc::new(Gaps::new(visible));
        for entries in [&mut memtables.entries, &mut memtables.unsynced] {
            entries.retain(|entry| entry.head.sequence <= visible);
        }
    }

    /// Freezes the active memtable, and moves the cursor to the start of the next segment.
    fn switch_segment(&self, cursor: &mut Cursor, tail: &Tail) -> Result<bool> {
        // The memtable that is frozen now has been checkpointed, or its log could not have been reused.
        if self.state.lock().memtables.frozen.is_some() {
            let (tree, progress) = self.pin_latest_tree()?;
            if !self.publish_tree(tree, progress) || self.state.lock().memtables.frozen.is_some() {
                return Ok(false);
            }
        }
        self.insert_entries();
        let _inserting = self.insert_lock.lock();
        let fresh = Arc::new(Memtable::new(&self.memtable_options));
        self.publish(|state| {
            let memtable = std::mem::replace(&mut state.memtables.active, fresh);
            state.memtables.frozen = Some(FrozenMemtable { memtable, sequence: tail.sealed.sequence });
            self.mark_applied(state, state.applied);
        });
        cursor.segment = tail.segment;
        cursor.position = crate::wal::log::Position {
            offset: FIRST_ENTRY,
            chain: 0,
            sequence: tail.sealed.sequence,
            ..tail.end
        };
        self.work.raise();
        Ok(true)
    }

    /// Moves the visible commits into the active memtable.
    pub fn insert_entries(&self) {
        let _inserting = self.insert_lock.lock();
        let state = self.state.lock();
        let memtables = &state.memtables;
        let visible = memtables.entries.iter().take_while(|entry| entry.head.sequence <= memtables.sequence);
        let (entries, active) = (visible.cloned().collect::<Vec<_>>(), memtables.active.clone());
        drop(state);
        for entry in entries {
            active.insert(entry.head.sequence, &entry.mutations);
            // Snapshots that still hold the entry give the same answers, so the revision need not change.
            let mut state = self.state.lock();
            state.memtables.entries.pop_front();
            state.memtables.inserted = entry.head.sequence;
            let replaced = state.latest.take();
            drop(state);
            drop(replaced);
            active.spill_if_full();
        }
    }

    /// The tree as its file has it now. Waits while another process compacts it.
    pub(in crate::wal) fn pin_latest_tree(&self) -> Result<(Arc<dyn Snapshot>, CheckpointProgress)> {
        let deadline = self.deadline();
        loop {
            if let Some(outcome) = self.unless_compacting(|| self.trees.latest()) {
                return outcome;
            }
            self.check_open()?;
            if Instant::now() >= deadline {
                return Err(Error::Locked("been compacting the database"));
            }
            std::thread::sleep(POLL);
        }
    }

    /// Runs `pin`, which pins the tree, unless another process may be moving its pages.
    pub fn unless_compacting<T>(&self, pin: impl FnOnce() -> T) -> Option<T> {
        // No compaction gets past a pin that was there before.
        let held = self.state.lock().tree.pinned();
        let before = self.header().compaction();
        if held.is_none() && self.peers.is_compacting() {
            return None;
        }
        // A compactor says so and then looks for pins, so either it sees this one or this sees its word.
        Some(pin()).filter(|_| held.is_some() || self.header().compaction() == before)
    }
}
