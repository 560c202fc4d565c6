//! Builds a process's memtables anew: on opening beside a writer, and after losing track of the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::Instant;

use super::{Cursor, Shared};
use crate::gaps::Gaps;
use crate::wal::base_tree::CheckpointProgress;
use crate::wal::header::Recovered;
use crate::wal::log::{Log, LogReader, Position};
use crate::wal::memtable::Memtable;
use crate::wal::peers::{Lock, POLL};
use crate::wal::recovery::recover;
use crate::wal::state::{FrozenMemtable, Memtables, TreeView};
use crate::{Error, Result, Snapshot};

/// A reload fails when a checkpoint ends under it. So many failures with the files at rest mean damage.
const MAX_QUIET_FAILURES: usize = 16;

/// One call's attempts to get back on the log.
pub(super) struct Reloads {
    deadline: Instant,
    /// What the header said of the files before the last attempt.
    files: [u64; 4],
    quiet_failures: usize,
}

impl Shared {
    /// The first writer's open: recovers the logs and rebuilds the header.
    pub(in crate::wal) fn recover(&self) -> Result<()> {
        let mut cursor = self.cursor.lock();
        let (tree, progress) = self.trees.latest()?;
        let (recovered, memtables) = recover(&self.logs, progress, &self.memtable_options)?;
        let header = self.header();
        header.rebuild(&recovered);
        let Recovered { tail, .. } = recovered;
        *cursor =
            Cursor { epoch: Some(header.epoch()), generation: 0, segment: tail.segment, position: tail.end };
        self.install(tree, progress, memtables);
        Ok(())
    }

    fn state_of_files(&self) -> [u64; 4] {
        let header = self.header();
        [
            header.epoch(),
            header.status().generation(),
            header.tail().segment,
            header.tree_version().load(SeqCst),
        ]
    }

    pub(super) fn begin_reloads(&self) -> Reloads {
        Reloads { deadline: self.deadline(), files: self.state_of_files(), quiet_failures: 0 }
    }

    /// Pauses after a reload that did not help, or says why another would not either.
    pub(super) fn allow_another_reload(&self, reloads: &mut Reloads) -> Result<()> {
        let files = self.state_of_files();
        if std::mem::replace(&mut reloads.files, files) == files {
            reloads.quiet_failures += 1;
        } else if Instant::now() >= reloads.deadline {
            return Err(Error::Locked("been writing faster than this one can follow"));
        }
        if reloads.quiet_failures >= MAX_QUIET_FAILURES {
            let unshared = "the process that is writing to the database has no redo.shm to share; restart it";
            return Err(match self.header().epoch() {
                0 => io::Error::other(unshared).into(),
                _ => Error::Corrupted("a commit in the log fails its checksum".into()),
            });
        }
        std::thread::sleep(POLL);
        Ok(())
    }

    /// Makes one attempt. It leaves the cursor as it is if the files change under it.
    pub(super) fn reload(&self, cursor: &mut Cursor) -> Result<()> {
        let has_writer = || Ok::<_, io::Error>(!self.options.read_only || self.peers.is_held(Lock::Live)?);
        // Asked before the pin, since a writer that leaves checkpoints on its way out.
        let (revision, had_writer) = (self.header().revision(), has_writer()?);
        let (tree, progress) = self.pin_latest_tree()?;
        if had_writer {
            if let Some((position, memtables)) = self.load_as_header_says(progress)? {
                *cursor = position;
                self.install(tree, progress, memtables);
            }
            return Ok(());
        }
        // Without a writer the header may be from before a crash. It only serves to notice the next one.
        let recovered = recover(&self.logs, progress, &self.memtable_options);
        if !has_writer()? && self.header().revision() == revision {
            let (Recovered { tail, .. }, memtables) = recovered?;
            *cursor = Cursor { epoch: None, generation: 0, segment: tail.segment, position: tail.end };
            self.install(tree, progress, memtables);
            self.followed.store(revision, Release);
        }
        Ok(())
    }

    fn load_as_header_says(&self, tree: CheckpointProgress) -> Result<Option<(Cursor, Memtables)>> {
        let (header, options) = (self.header(), &self.memtable_options);
        let (epoch, status) = (header.epoch(), header.status());
        let tail = header.tail();
        let visible = status.visible().max(tail.sealed.sequence);
        // A tree that holds part of the active segment is from after a switch that `tail` does not show.
        if epoch == 0 || tree.begun > visible || tree.applied > tail.sealed.sequence {
            return Ok(None);
        }
        let mut memtables = Memtables::new(options, visible);
        let mut load =
            |log: &Log, end: Position, after: u64, last: u64| -> Result<Option<(Arc<Memtable>, Position)>> {
                let memtable = Arc::new(Memtable::new(options));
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
                        memtable.spill_if_full();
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
            *self.gaps.lock() = Arc::new(Gaps::new(memtables.sequence));
            std::mem::swap(&mut state.memtables, &mut memtables);
            (state.tree, state.applied) = (TreeView::Ready(tree), progress.applied);
        });
        memtables.frozen.into_iter().for_each(|frozen| self.retire(frozen.memtable));
        self.retire(memtables.active);
    }
}
