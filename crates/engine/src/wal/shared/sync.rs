//! Makes log entries durable, and repairs the log when that fails.
//!
//! A sync takes no lock between processes. It covers whatever any of them had appended when it began, and it
//! rests on the system reporting a failure to every process that has the file open.
//!
//! Invariant: after a failed sync nothing more becomes visible until a repair has taken back the entries that
//! were not, and written again those that were.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::Shared;
use super::follow::Until;
use crate::wal::header::Tail;
use crate::wal::peers::{Lock, LockGuard};
use crate::wal::state::TreeView;
use crate::{Error, Result};

/// Entries that nobody waits for are synced once they have been seen to be this old.
const RELAXED_AGE: Duration = Duration::from_millis(450);

/// The right to append, among threads and among processes.
pub(crate) struct WriteLock<'a> {
    _processes: LockGuard<'a>,
    _threads: MutexGuard<'a, ()>,
}

impl Shared {
    /// Takes the write lock, and leaves the log whole and this process at its end.
    pub fn lock_for_writing(&self, deadline: Instant) -> Result<WriteLock<'_>> {
        let held_too_long = || Error::Locked("held the write lock");
        // With other writers, the thread that has the mutex may be waiting for one of them.
        let threads = match self.peers.has_other_writers() && self.peers.is_held(Lock::Write).unwrap_or(false)
        {
            true => self.write_lock.try_lock_until(deadline).ok_or_else(held_too_long)?,
            false => self.write_lock.lock(),
        };
        self.finish_locking(threads, deadline)?.ok_or_else(held_too_long)
    }

    /// For work that can wait for another chance.
    pub(in crate::wal) fn try_lock_for_writing(&self) -> Option<WriteLock<'_>> {
        self.finish_locking(self.write_lock.try_lock()?, Instant::now()).ok()?
    }

    fn finish_locking<'a>(
        &'a self,
        threads: MutexGuard<'a, ()>,
        deadline: Instant,
    ) -> Result<Option<WriteLock<'a>>> {
        let Some(processes) = self.peers.lock(Lock::Write, deadline)? else { return Ok(None) };
        if self.header().status().has_failed() {
            self.repair()?;
        }
        self.follow(Until::End)?;
        Ok(Some(WriteLock { _processes: processes, _threads: threads }))
    }

    /// Returns once the commits up to `sequence`, as they were in `generation`, are durable.
    pub(in crate::wal) fn sync_until(&self, generation: u64, sequence: u64) -> io::Result<()> {
        let header = self.header();
        let _syncing = self.sync_lock.lock();
        let lost = || io::Error::other("an earlier sync of the log failed");
        let (durable, status) = (header.durable(), header.status());
        if status.generation() == generation && durable >= sequence {
            return Ok(());
        }
        if status.generation() != generation || status.has_failed() {
            return Err(lost());
        }
        // Syncing a closed file fails, and that would fail other processes' commits too.
        if matches!(self.state.lock().tree, TreeView::Failed(Error::Closed)) {
            return Err(io::Error::other("the database was closed during the commit"));
        }
        let tail = header.tail();
        self.logs[tail.active_log()].file().sync().inspect_err(|_| header.mark_failed())?;
        let is_durable = header.mark_durable(generation, tail.end.sequence);
        self.peers.announce();
        if is_durable { Ok(()) } else { Err(lost()) }
    }

    /// Makes every visible commit durable.
    pub fn flush(&self) -> Result<()> {
        let unknown = |error| Error::OutcomeUnknown(std::sync::Arc::new(error));
        let status = self.header().status();
        if !status.has_failed() {
            return self.sync_until(status.generation(), status.visible()).map_err(unknown);
        }
        match self.lock_for_writing(self.deadline()).map(drop) {
            Err(Error::Io(cause) | Error::DiskFull(cause)) => Err(Error::OutcomeUnknown(cause)),
            // Another process may have done the repair, and gone on.
            Ok(()) if self.header().durable() < status.visible() => self.flush(),
            outcome => outcome,
        }
    }

    /// Syncs relaxed commits, and those of a process that died before it could, once they have waited long
    /// enough. If that fails, the next commit or flush tries again and reports the error.
    pub fn sync_log_if_due(&self) {
        let header = self.header();
        let Some(mut oldest) = self.sync_lock.try_lock() else { return };
        let (status, durable, last) = (header.status(), header.durable(), header.tail().end.sequence);
        oldest.take_if(|(sequence, _)| *sequence <= durable || last <= durable);
        if last <= durable || oldest.get_or_insert((durable + 1, Instant::now())).1.elapsed() < RELAXED_AGE {
            return;
        }
        drop(oldest);
        if status.has_failed() {
            drop(self.try_lock_for_writing());
        } else {
            drop(self.sync_until(status.generation(), last));
        }
    }

    /// The write lock must be held.
    fn repair(&self) -> Result<()> {
        let _syncing = self.sync_lock.lock();
        self.follow(Until::Visible)?;
        let (header, cursor) = (self.header(), *self.cursor.lock());
        let (tail, visible) = (header.tail(), header.status().visible());
        let unsynced = self.state.lock().memtables.unsynced.clone();
        let (kept, dropped): (Vec<_>, Vec<_>) =
            unsynced.into_iter().partition(|entry| entry.head.sequence <= visible);
        let end = dropped.first().map_or(cursor.position, |entry| entry.start);

        let log = &self.logs[tail.active_log()];
        let file = log.file();
        if self.peers.has_other_writers() {
            // Another process's failure is reported here too, once, and must not be taken for a new one.
            drop(file.sync());
        }
        for entry in kept.iter().filter(|entry| entry.head.sequence > header.durable()) {
            entry.write(&*file)?;
        }
        log.erase_entry(end)?;
        file.sync()?;
        header.set_tail(Tail { end, ..tail });
        header.mark_repaired();
        self.peers.announce();
        Ok(())
    }
}
