//! Reads the logs when no writer is left to say where they end, and tells a torn tail from damage.

use std::sync::Arc;

use super::base_tree::CheckpointProgress;
use super::header::{Recovered, Tail};
use super::log::{FIRST_ENTRY, FORMAT, Header, Log, LogReader, Position};
use super::memtable::{Memtable, MemtableOptions};
use super::state::{FrozenMemtable, Memtables};
use crate::{Error, Result};

/// What one file holds.
struct Replayed {
    end: Position,
    size: u64,
    memtable: Arc<Memtable>,
    /// Whether it holds commits that the tree lacks.
    has_commits: bool,
    /// Whether entries may follow its last one.
    can_append: bool,
    /// Whether nothing was written to it since it was emptied.
    is_clean: bool,
}

/// Puts the commits that the tree lacks into memtables. It changes no file.
pub(super) fn recover(
    logs: &[Arc<Log>; 2],
    tree: CheckpointProgress,
    options: &MemtableOptions,
) -> Result<(Recovered, Memtables)> {
    let headers = [logs[0].header()?, logs[1].header()?];
    let first_of = |log: usize| -> Result<Option<u64>> {
        let mut reader = LogReader::new(&logs[log], headers[log].start(0), logs[log].file().size()?);
        Ok(reader.next()?.map(|entry| entry.head.sequence))
    };
    let firsts = [first_of(0)?, first_of(1)?];
    let (older, newer) = if firsts[0] <= firsts[1] { (0, 1) } else { (1, 0) };

    let mut replay =
        Replay { tree, sequence: tree.applied, promised: tree.begun, memtables: Memtables::new(options, 0) };
    // A writer that was killed before it told anyone may have left an entry that the newer log then replaced.
    let older_file = replay.read(&logs[older], headers[older], firsts[newer], options)?;
    let older_end = replay.sequence;
    let newer_file = replay.read(&logs[newer], headers[newer], None, options)?;
    let Replay { sequence, promised, mut memtables, .. } = replay;
    if promised > sequence {
        return Err(missing(sequence + 1, promised));
    }

    // Commits go on in the log that has the last one, or else in an empty log.
    let (active_log, active, sealed, sealed_end) =
        if newer_file.has_commits || !older_file.has_commits && !older_file.is_clean {
            (newer, newer_file, older_file, older_end)
        } else {
            (older, older_file, newer_file, tree.applied)
        };
    let tail = Tail {
        segment: 2 + active_log as u64,
        end: Position { sequence, ..active.end },
        sealed: Position { sequence: sealed_end, ..sealed.end },
        size: active.size,
        is_closed: !active.can_append,
    };
    // A log is synced before commits move to the other.
    let durable = promised.max(sealed_end);
    memtables.forget_durable(durable);
    (memtables.active, memtables.inserted, memtables.sequence) = (active.memtable, sequence, sequence);
    memtables.frozen =
        sealed.has_commits.then_some(FrozenMemtable { memtable: sealed.memtable, sequence: sealed_end });
    let weak_copy = |log: &Log| log.header_copies().map(|[first, _]| u64::from(first.is_some()));
    let weak_copies = [weak_copy(&logs[0])?, weak_copy(&logs[1])?];
    Ok((Recovered { tail, durable, needs_checkpoint: !sealed.is_clean, weak_copies }, memtables))
}

struct Replay {
    tree: CheckpointProgress,
    /// The last commit that was found.
    sequence: u64,
    /// The last commit that the tree or a log calls durable.
    promised: u64,
    memtables: Memtables,
}

impl Replay {
    /// Reads a log up to its first bad entry, or up to commit `before`.
    fn read(
        &mut self,
        log: &Log,
        header: Header,
        before: Option<u64>,
        options: &MemtableOptions,
    ) -> Result<Replayed> {
        let (size, memtable) = (log.file().size()?, Arc::new(Memtable::new(options)));
        let mut reader = LogReader::new(log, header.start(0), size);
        let (mut end, mut has_commits) = (reader.position, false);
        while let Some(entry) =
            reader.next()?.filter(|entry| before.is_none_or(|before| entry.head.sequence < before))
        {
            end = reader.position;
            if end.sequence <= self.tree.applied {
                continue;
            }
            if end.sequence != self.sequence + 1 {
                return Err(missing(self.sequence + 1, end.sequence - 1));
            }
            memtable.insert(end.sequence, &entry.mutations);
            memtable.spill_if_full();
            (self.sequence, has_commits) = (end.sequence, true);
            self.promised = self.promised.max(entry.head.synced);
            self.memtables.unsynced.push_back(Arc::new(entry));
            self.memtables.forget_durable(self.promised);
        }
        let beyond = log.last_synced_beyond(end)?;
        self.promised = self.promised.max(header.applied).max(beyond.unwrap_or(0));
        let is_empty = end.offset == FIRST_ENTRY;
        let can_append =
            header.format == FORMAT && log.header_copies()? == [Some(header); 2] && (has_commits || is_empty);
        Ok(Replayed {
            end,
            size,
            memtable,
            has_commits,
            can_append,
            is_clean: can_append && is_empty && beyond.is_none(),
        })
    }
}

fn missing(first: u64, last: u64) -> Error {
    Error::Corrupted(format!(
        "commits {first} to {last} were stored, but neither the tree nor a log holds them whole"
    ))
}
