//! One file of the write-ahead log. A commit is durable once its entry here is synced.
//!
//! Invariants:
//! 1. Entries follow one another with consecutive sequence numbers.
//! 2. A failed sync may drop the writes before it for good, so they are written again before the
//!    next sync is believed.
//! 3. Nothing is appended after entries that an earlier run left, since more may hide beyond a torn one.

mod format;
mod replay;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crate::disk::{ClosedFile, File};
use crate::{Batch, Durability, Error, Result};
use format::{EntryHead, FIRST_ENTRY, HEADER_OFFSETS, Header, TRAILER_BYTES};
pub(crate) use replay::replay;

const INITIAL_BYTES: u64 = 16 << 10;
const MAX_GROWTH_BYTES: u64 = 2 << 20;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Relaxed commits are synced once they are this old, or this large together.
const RELAXED_AGE: Duration = Duration::from_millis(500);
const RELAXED_BYTES: u64 = 8 << 20;

/// A relaxed commit, kept until it is durable.
struct Unsynced {
    offset: u64,
    head: EntryHead,
    batch: Batch,
    written: Instant,
}

pub(crate) struct Log {
    name: &'static str,
    file: Arc<dyn File>,
    header: Header,
    /// The copy of the header to overwrite first: the other one is known to be whole.
    first_header_copy: usize,
    size: u64,
    /// Where the next entry goes.
    end: u64,
    unsynced: Vec<Unsynced>,
    sync_failed: bool,
    /// The end of an entry whose commit failed but which may be whole in the file. The next sync voids it.
    refused_end: Option<u64>,
    /// Replayed entries that the earlier run may not have synced.
    inherited: Range<u64>,
}

impl Log {
    fn new(
        name: &'static str,
        file: Arc<dyn File>,
        header: Header,
        first_header_copy: usize,
        size: u64,
    ) -> Self {
        let (unsynced, end) = (Vec::new(), FIRST_ENTRY);
        Self {
            name,
            file,
            header,
            first_header_copy,
            size,
            end,
            unsynced,
            sync_failed: false,
            refused_end: None,
            inherited: 0..0,
        }
    }

    /// The last commit that the tree held when this log was emptied.
    pub fn applied(&self) -> u64 {
        self.header.applied
    }

    /// Turns `file` into a durable, empty log.
    pub fn create(name: &'static str, file: Arc<dyn File>) -> Result<()> {
        file.resize(0)?;
        file.write(0, &ZEROS[..INITIAL_BYTES as usize])?;
        Self::new(name, file, Header { salt: 0, applied: 0 }, 0, INITIAL_BYTES).reset(0)
    }

    /// Adds the commit after the last one; all commits in the other log must be durable.
    pub fn append(&mut self, sequence: u64, batch: &Batch, durability: Durability) -> Result<()> {
        if self.sync_failed {
            self.sync()?;
        }
        let oldest = self.unsynced.first();
        let head = EntryHead::new(sequence, oldest.map_or(sequence, |entry| entry.head.sequence) - 1, batch);
        let (offset, end) = (self.end, self.end + head.entry_bytes());
        let waiting_bytes = end - oldest.map_or(offset, |entry| entry.offset);

        if let Err(error) = format::write_entry(&*self.file, self.header.salt, offset, head, batch) {
            // A write that failed near its end may still be a whole entry, if the old bytes there happen
            // to match.
            let stored = format::read_entry(&*self.file, self.size, self.header.salt, offset);
            return Err(if matches!(stored, Ok(Some(_))) { self.refuse(end, error) } else { error.into() });
        }
        if end > self.size {
            self.grow_past(end);
        }
        if durability == Durability::Relaxed && waiting_bytes < RELAXED_BYTES {
            self.unsynced.push(Unsynced { offset, head, batch: batch.clone(), written: Instant::now() });
        } else {
            self.file.sync().map_err(|error| self.refuse(end, error))?;
            self.unsynced.clear();
        }
        self.end = end;
        Ok(())
    }

    fn refuse(&mut self, end: u64, error: io::Error) -> Error {
        self.sync_failed = true;
        self.refused_end = Some(end);
        Error::OutcomeUnknown(Arc::new(error))
    }

    /// Writes real zeros ahead, so that the coming syncs have no metadata to store. That only
    /// saves time, so a disk too full for it fails no commit.
    fn grow_past(&mut self, end: u64) {
        let target = (end + end.min(MAX_GROWTH_BYTES)).next_multiple_of(4096);
        self.size = end;
        while self.size < target {
            let count = (target - self.size).min(ZEROS.len() as u64);
            if self.file.write(self.size, &ZEROS[..count as usize]).is_err() {
                break;
            }
            self.size += count;
        }
    }

    /// Makes every successful append durable, and makes sure that a failed one is never replayed.
    pub fn sync(&mut self) -> io::Result<()> {
        if self.unsynced.is_empty() && self.inherited.is_empty() && !self.sync_failed {
            return Ok(());
        }
        if self.sync_failed {
            for Unsynced { offset, head, batch, .. } in &self.unsynced {
                format::write_entry(&*self.file, self.header.salt, *offset, *head, batch)?;
            }
        }
        if let Some(end) = self.refused_end {
            self.file.write(end - TRAILER_BYTES, &ZEROS[..TRAILER_BYTES as usize])?;
        }
        for offset in self.inherited.clone().step_by(ZEROS.len()) {
            let mut buffer = vec![0; (self.inherited.end - offset).min(ZEROS.len() as u64) as usize];
            self.file.read(offset, &mut buffer)?;
            self.file.write(offset, &buffer)?;
        }
        self.sync_failed = true;
        self.file.sync()?;
        self.forget_unsynced();
        Ok(())
    }

    fn forget_unsynced(&mut self) {
        self.unsynced.clear();
        (self.sync_failed, self.refused_end, self.inherited) = (false, None, 0..0);
    }

    /// Whether a relaxed commit has waited long enough for its sync.
    pub fn is_sync_due(&self) -> bool {
        self.unsynced.first().is_some_and(|entry| entry.written.elapsed() >= RELAXED_AGE)
    }

    /// Empties the log. The tree must durably hold all its commits, the last being at most `applied`.
    /// After a failure, nothing may be appended until a reset succeeds.
    pub fn reset(&mut self, applied: u64) -> Result<()> {
        self.forget_unsynced();
        self.end = FIRST_ENTRY;
        self.header = Header { salt: RandomState::new().hash_one(SystemTime::now()), applied };
        for _ in HEADER_OFFSETS {
            self.file.write(HEADER_OFFSETS[self.first_header_copy], &self.header.encode())?;
            self.file.sync()?;
            self.first_header_copy ^= 1;
        }
        Ok(())
    }

    /// Cuts a log without entries down to about `size`.
    pub fn shrink(&mut self, size: u64) -> Result<()> {
        let size = size.max(INITIAL_BYTES);
        if self.size > size && self.end == FIRST_ENTRY {
            self.file.resize(size)?;
            self.size = size;
        }
        Ok(())
    }

    /// Lets go of the file. Whatever was not synced by now keeps failing to sync.
    pub fn close(&mut self) {
        self.file = Arc::new(ClosedFile);
    }
}
