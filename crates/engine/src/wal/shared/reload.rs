//! Builds a process's memtables anew: on opening beside a writer, and after losing track of the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use super::{Cursor, Shared};
use crate::wal::base_tree::CheckpointProgress;
use crate::wal::header::Recovered;
use crate::wal::log::{Log, LogReader, Position};
use crate::wal::memtable::Memtable;
use crate::wal::peers::{Lock, POLL};
use crate::wal::recovery::recover;
use crate::wal::state::{FrozenMemtable, Memtables, TreeView};
use crate::{Error, Result, Snapshot};

/// A reload fails when a checkpoint ends under it. So many in a row mean that the log itself is damaged.
const MAX_RELOADS: usize = 16;

impl Shared {
    /// The first writer's open: recovers the logs and rebuilds the header.
    pub(in crate::wal) fn recover(&self) -> Result<()> {
        let mut cursor = self.cursor.lock();
        let (tree, progress) = self.trees.latest()?;
        let (recovered, memtables) = recover(&self.logs, progress, self.options.memtable_limit())?;
        let header = self.header();
        header.rebuild(&recovered);
        let Recovered { tail, .. } = recovered;
        *cursor =
            Cursor { epoch: Some(header.epoch()), generation: 0, segment: tail.segment, position: tail.end };
        self.install(tree, progress, memtables);
        Ok(())
    }

    /// Makes one attempt, after `attempts` others. It leaves the cursor as it is if the files change under it.
    pub(in crate::wal) fn reload(&self, cursor: &mut Cursor, attempts: usize) -> Result<()> {
        let header = self.header();
        if attempts >= MAX_RELOADS {
            return Err(match header.epoch() {
                0 => io::Error::other(
                    "the process that is writing to the database has no redo.shm to share; restart it",
                )
                .into(),
                _ => Error::Corrupted("a commit in the log fails its checksum".into()),
            });
        }
        if attempts > 0 {
            std::thread::sleep(POLL);
        }
        let has_writer = || Ok::<_, io::Error>(!self.options.read_only || self.peers.is_held(Lock::Live)?);
        let revision = header.revision();
        let (tree, progress) = self.pin_latest_tree()?;
        if has_writer()? {
            if let Some((position, memtables)) = self.load_as_header_says(progress)? {
                *cursor = position;
                self.install(tree, progress, memtables);
            }
            return Ok(());
        }
        // Without a writer the header may be from before a crash. It only serves to notice the next one.
        let recovered = recover(&self.logs, progress, self.options.memtable_limit());
        if !has_writer()? && header.revision() == revision {
            let (Recovered { tail, .. }, memtables) = recovered?;
            *cursor = Cursor { epoch: None, generation: 0, segment: tail.segment, position: tail.end };
            self.install(tree, progress, memtables);
            self.followed.store(revision, Release);
        }
        Ok(())
    }

    fn load_as_header_says(&self, tree: CheckpointProgress) -> Result<Option<(Cursor, Memtables)>> {
        let (header, memtable_bytes) = (self.header(), self.options.memtable_limit());
        let (epoch, status) = (header.epoch(), header.status());
        let tail = header.tail();
        let visible = status.visible().max(tail.sealed.sequence);
        // A tree that holds part of the active segment is from after a switch that `tail` does not show.
        if epoch == 0 || tree.begun > visible || tree.applied > tail.sealed.sequence {
            return Ok(None);
        }
        let mut memtables = Memtables::new(memtable_bytes, visible);
        let mut load =
            |log: &Log, end: Position, after: u64, last: u64| -> Result<Option<(Arc<Memtable>, Position)>> {
                let memtable = Arc::new(Memtable::new(memtable_bytes));
                let mut reader =
                    LogReader::new(log, Position { sequence: after, ..end.rewound() }, end.offset);
                let mut sequence = after;
                while sequence < last {
                    let Some(entry) = reader.next()?.filter(|entry| entry.head.sequence <= sequence + 1)
                    else {
                        return Ok(None);
                    };
                    if entry.head.sequence > sequence {
                        sequence += 1;
                        memtable.insert(sequence, &entry.mutations);
                        memtables.unsynced.push_back(Arc::new(entry));
                        memtables.forget_durable(header.durable());
                    }
                }
                Ok(Some((memtable, reader.position)))
            };
        let sealed = tail.sealed.sequence;
        let Some((frozen, _)) = load(&self.logs[tail.active_log() ^ 1], tail.sealed, tree.applied, sealed)?
        else {
            return Ok(None);
        };
        let Some((active, position)) = load(&self.logs[tail.active_log()], tail.end, sealed, visible)? else {
            return Ok(None);
        };
        memtables.frozen =
            (tree.applied < sealed).then_some(FrozenMemtable { memtable: frozen, sequence: sealed });
        memtables.active = active;
        let cursor =
            Cursor { epoch: Some(epoch), generation: status.generation(), segment: tail.segment, position };
        Ok((header.epoch() == epoch).then_some((cursor, memtables)))
    }

    fn install(&self, tree: Arc<dyn Snapshot>, progress: CheckpointProgress, mut memtables: Memtables) {
        if let Some(observer) = self.observer.get() {
            observer.reset(&*memtables.over(tree.clone(), memtables.sequence));
        }
        let _inserting = self.insert_lock.lock();
        self.publish(|state| {
            std::mem::swap(&mut state.memtables, &mut memtables);
            (state.tree, state.applied) = (TreeView::Ready(tree), progress.applied);
        });
        memtables.frozen.into_iter().for_each(|frozen| self.retire(frozen.memtable));
        self.retire(memtables.active);
    }
}
