//! One of the two log files. Where its entries end is kept in the shared header, not here.

mod format;
mod reader;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use parking_lot::RwLock;

use crate::disk::{ClosedFile, File};
use crate::{Error, Result};
use format::{ALIGNMENT, EntryHead, HEADER_BYTES, HEADER_OFFSETS};
pub(crate) use format::{Entry, FIRST_ENTRY, FORMAT, Header, Position};
pub(crate) use reader::LogReader;

const INITIAL_BYTES: u64 = 16 << 10;
const MAX_GROWTH_BYTES: u64 = 2 << 20;
const SEARCH_BYTES: u64 = 256 << 10;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

pub(crate) fn random_word() -> u64 {
    RandomState::new().hash_one((SystemTime::now(), std::process::id()))
}

pub(crate) struct Log {
    pub name: &'static str,
    file: RwLock<Arc<dyn File>>,
}

impl Log {
    pub fn new(name: &'static str, file: Arc<dyn File>) -> Self {
        Self { name, file: RwLock::new(file) }
    }

    pub fn file(&self) -> Arc<dyn File> {
        self.file.read().clone()
    }

    /// Turns `file` into a durable, empty log.
    pub fn create(name: &'static str, file: Arc<dyn File>) -> Result<()> {
        file.resize(0)?;
        file.write(0, &ZEROS[..INITIAL_BYTES as usize])?;
        Self::new(name, file).reset(0, &AtomicU64::new(0))
    }

    /// Both copies of the header, where they are whole.
    pub fn header_copies(&self) -> io::Result<[Option<Header>; 2]> {
        let (file, mut bytes) = (self.file(), [0; FIRST_ENTRY as usize]);
        if file.size()? < FIRST_ENTRY {
            return Ok([None; 2]);
        }
        file.read(0, &mut bytes)?;
        Ok(HEADER_OFFSETS.map(|offset| bytes[offset as usize..].first_chunk().and_then(Header::decode)))
    }

    /// Two whole copies differ only during a reset, when neither has entries that matter.
    pub fn header(&self) -> Result<Header> {
        let [first, second] = self.header_copies()?;
        first.or(second).ok_or_else(|| Error::Corrupted(format!("{} has no valid header", self.name)))
    }

    /// Whether the log shows that the database ever took a commit.
    pub fn was_used(&self) -> Result<bool> {
        let header = self.header()?;
        Ok(header.applied > 0 || self.last_synced_beyond(header.start(0))?.is_some())
    }

    /// Searches from `end` on for the heads of entries, and returns the highest commit that they call durable.
    pub fn last_synced_beyond(&self, end: Position) -> io::Result<Option<u64>> {
        let (file, mut synced, mut buffer) = (self.file(), None, Vec::new());
        let size = file.size()?;
        for start in (end.offset..size).step_by(SEARCH_BYTES as usize) {
            buffer.resize((size - start).min(SEARCH_BYTES + HEADER_BYTES as u64) as usize, 0);
            file.read(start, &mut buffer)?;
            for at in (0..buffer.len()).step_by(ALIGNMENT) {
                let bytes = buffer[at..].first_chunk();
                let head = bytes.and_then(|bytes| EntryHead::decode(bytes, end.salt, start + at as u64));
                synced = synced.max(head.map(|head| head.synced));
            }
        }
        Ok(synced)
    }

    /// Writes real zeros beyond `end`, so that the coming syncs have no metadata to store, and gives the new
    /// size. That only saves time, so a disk too full for it fails no commit.
    pub fn grow_past(&self, end: u64) -> u64 {
        let (file, target) = (self.file(), (end + end.min(MAX_GROWTH_BYTES)).next_multiple_of(4096));
        let mut size = end;
        while size < target {
            let count = (target - size).min(ZEROS.len() as u64);
            if file.write(size, &ZEROS[..count as usize]).is_err() {
                break;
            }
            size += count;
        }
        size
    }

    /// Destroys the entry at `position`, if there is one.
    pub fn erase_entry(&self, position: Position) -> io::Result<()> {
        let file = self.file();
        if position.offset + HEADER_BYTES as u64 > file.size()? {
            return Ok(());
        }
        file.write(position.offset, &ZEROS[..HEADER_BYTES])
    }

    /// Empties the log. The tree must durably hold all its commits, the last being at most `applied`.
    /// After a failure, nothing may be appended until a reset succeeds.
    ///
    /// `weak_copy` says which copy of the header to overwrite first. The other is known to be whole.
    pub fn reset(&self, applied: u64, weak_copy: &AtomicU64) -> Result<()> {
        let (file, header) = (self.file(), Header { format: FORMAT, salt: random_word(), applied });
        for _ in HEADER_OFFSETS {
            file.write(HEADER_OFFSETS[weak_copy.load(SeqCst) as usize % 2], &header.encode())?;
            file.sync()?;
            weak_copy.fetch_xor(1, SeqCst);
        }
        Ok(())
    }

    /// Cuts a log without entries down to about `size`.
    pub fn shrink(&self, size: u64) -> Result<()> {
        let (file, size) = (self.file(), size.max(INITIAL_BYTES));
        if file.size()? > size {
            file.resize(size)?;
        }
        Ok(())
    }

    /// Describes damage to the header, or to the entries up to commit `last`, which lie before `end`.
    pub fn verify(&self, end: Option<Position>, last: u64) -> Result<Option<String>> {
        if self.header_copies()? == [None; 2] {
            return Ok(Some(format!("{} has no valid header", self.name)));
        }
        let Some(end) = end else { return Ok(None) };
        let mut reader = LogReader::new(self, Position { sequence: 0, ..end.rewound() }, end.offset);
        while reader.position.offset < end.offset && reader.position.sequence < last {
            let offset = reader.position.offset;
            match reader.next() {
                Ok(None) => {
                    return Ok(Some(format!(
                        "the entry at byte {offset} of {} fails its checksum",
                        self.name
                    )));
                }
                Err(Error::Corrupted(fault)) => return Ok(Some(fault)),
                outcome => drop(outcome?),
            }
        }
        Ok(None)
    }

    /// Lets go of the file, and so of its locks.
    pub fn close(&self) {
        *self.file.write() = Arc::new(ClosedFile);
    }
}
