//! A commit, in order: take the write lock, read what others have appended, append, release the lock, sync,
//! publish. The batch enters the memtable afterwards, so that the caller need not wait for that. A commit
//! never touches the tree.
//!
//! Invariant: a commit becomes visible, and its caller is answered, only once it and every entry that it
//! was checked against are as durable as they asked to be.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use super::Shared;
use super::follow::Until;
use super::sync::WriteLock;
use crate::wal::header::Tail;
use crate::wal::log::{Entry, LogReader};
use crate::wal::peers::{Lock, POLL};
use crate::wal::shared_slice::pack;
use crate::{Batch, Durability, Error, Result, Snapshot};

/// How full the active memtable may get, as a multiple of its limit, before commits wait for the
/// checkpoint to end.
const MAX_FILL: f64 = 1.5;
/// The delay of a commit that is one whole memtable ahead of the checkpoint.
const FULL_DELAY: Duration = Duration::from_millis(50);
/// Relaxed commits are synced once they are this large together.
const RELAXED_BYTES: u64 = 8 << 20;
/// A larger batch enters the memtable before the caller is answered, or a reader might have to free it.
const MAX_DEFERRED_MUTATIONS: usize = 4096;
/// So many commits of other processes enter the memtable after this one is answered, not before it begins.
const MAX_LEFT_FOR_LATER: usize = 3;
/// A longer key or value is more than the tree can take.
const MAX_LENGTH: usize = i32::MAX as usize;

/// A write transaction. Dropping it releases the write lock, which is all that an abort needs.
pub(in crate::wal) struct WalWrite<'a> {
    shared: &'a Shared,
    lock: WriteLock<'a>,
    generation: u64,
    pub snapshot: Arc<dyn Snapshot>,
}

impl<'a> WalWrite<'a> {
    /// Takes the write lock and makes room in the active memtable.
    pub fn begin(shared: &'a Shared, deadline: Instant) -> Result<Self> {
        if shared.options.read_only {
            return shared.check_open().and(Err(Error::ReadOnly));
        }
        loop {
            // As much as possible is done before the lock, which other processes may be waiting for.
            shared.catch_up(Until::Visible)?;
            if !shared.peers.has_other_writers() || shared.uninserted() > MAX_LEFT_FOR_LATER {
                shared.insert_entries();
            }
            shared.throttle(deadline)?;
            let lock = shared.lock_for_writing(deadline)?;
            shared.check_writable()?;
            if shared.fill(&shared.state.lock()) >= 1.0 || shared.header().tail().is_closed {
                shared.switch_logs(&lock)?;
            }
            if !shared.header().tail().is_closed {
                let generation = shared.header().status().generation();
                return Ok(Self { shared, lock, generation, snapshot: shared.snapshot_until(Until::End)? });
            }
        }
    }

    pub fn shared_words(&self) -> &[AtomicU64] {
        if self.shared.peers.has_other_writers() { self.shared.header().callers_words() } else { &[] }
    }

    pub fn commit(self, batch: Batch, durability: Durability) -> Result<()> {
        let Self { shared, lock, generation, snapshot } = self;
        let header = shared.header();
        drop(snapshot);
        let (is_large, is_empty) = (batch.len() > MAX_DEFERRED_MUTATIONS, batch.is_empty());
        let sequence = if is_empty { header.tail().end.sequence } else { shared.append(batch)? };
        // A relaxed commit behind one that is waiting for its sync must wait for that too.
        let is_visible = durability == Durability::Relaxed
            && match is_empty {
                true => header.status().visible() >= sequence,
                false => shared.unsynced_bytes() < RELAXED_BYTES && header.show_next(generation, sequence),
            };
        drop(lock);
        if !is_visible {
            shared
                .sync_until(generation, sequence)
                .map_err(|error| Error::OutcomeUnknown(Arc::new(error)))?;
        } else if !is_empty {
            shared.peers.announce();
        }
        // It is stored, whatever keeps this process from reading what others have appended since.
        if is_large && shared.catch_up(Until::Visible).is_ok() {
            shared.insert_entries();
        }
        Ok(())
    }
}

impl Shared {
    /// Writes the next entry, and gives its number. The write lock must be held.
    fn append(&self, batch: Batch) -> Result<u64> {
        if batch
            .iter()
            .any(|(key, value)| key.len().max(value.as_ref().map_or(0, |value| value.len())) > MAX_LENGTH)
        {
            return Err(
                io::Error::new(io::ErrorKind::InvalidInput, "a key or value is 2 GiB or longer").into()
            );
        }
        self.peers.warn_of_commit();
        let header = self.header();
        let tail = header.tail();
        let log = &self.logs[tail.active_log()];
        let nonce = self.id.wrapping_add(self.nonces.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
        let entry = Entry::new(tail.end, header.durable(), nonce, pack(&batch));
        drop(batch);
        let end = entry.write(&*log.file()).map_err(|error| {
            // Old bytes can by chance complete a write that stopped just short.
            if !matches!(LogReader::new(log, tail.end, tail.size).next(), Ok(Some(_))) {
                return Error::from(error);
            }
            header.mark_failed();
            Error::OutcomeUnknown(Arc::new(error))
        })?;
        let size = if end.offset > tail.size { log.grow_past(end.offset) } else { tail.size };

        let mut cursor = self.cursor.lock();
        // Otherwise this process has started again from the tree, and will read the entry like another's.
        if cursor.position == tail.end {
            self.add_entry(Arc::new(entry));
            cursor.position = end;
        }
        header.set_tail(Tail { end, size, ..tail });
        Ok(end.sequence)
    }

    fn uninserted(&self) -> usize {
        self.state.lock().memtables.entries.len()
    }

    fn unsynced_bytes(&self) -> u64 {
        let (durable, end) = (self.header().durable(), self.header().tail().end.offset);
        let memtables = &mut self.state.lock().memtables;
        memtables.forget_durable(durable);
        memtables.unsynced.front().map_or(0, |oldest| end.saturating_sub(oldest.start.offset))
    }

    fn check_writable(&self) -> Result<()> {
        let state = self.state.lock();
        if state.closed { Err(Error::Closed) } else { state.fault.clone().map_or(Ok(()), Err) }
    }

    /// Delays a commit in proportion to how far commits have outrun the checkpoint, so that the
    /// active memtable fills about when the frozen one is done and no commit waits for long.
    fn throttle(&self, deadline: Instant) -> Result<()> {
        let header = self.header();
        loop {
            self.check_writable()?;
            let tail = header.tail();
            if !header.needs_checkpoint(tail.segment) {
                return Ok(());
            }
            let mut state = self.state.lock();
            let fill = self.fill(&state);
            if fill < MAX_FILL && !tail.is_closed {
                let lead = fill - (0.5 + 0.5 * header.checkpoint_done());
                let until = Instant::now() + FULL_DELAY.mul_f64(lead.max(0.0));
                // A checkpoint of a few large values may well end sooner.
                while Instant::now() < until && header.needs_checkpoint(tail.segment) {
                    self.state_changed.wait_until(&mut state, until);
                }
                return Ok(());
            }
            self.work.raise();
            self.state_changed.wait_for(&mut state, POLL);
            drop(state);
            if Instant::now() >= deadline && self.peers.is_held(Lock::Checkpoint)? {
                return Err(Error::Locked("been writing a checkpoint"));
            }
            self.follow(Until::Visible)?;
        }
    }
}
