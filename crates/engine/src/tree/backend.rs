//! The tree's file as the writer's redb sees it.
//!
//! The first failure stops the backend for good, and leaves the file as a crash would. Its locks are virtual,
//! because the caller already keeps other writers away and readers take none but their pins.

use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::file::TreeFile;
use super::header::Header;
use super::page::array_at;
use super::pages::read_exact;
use super::pins::PIN_OFFSETS;
use super::read_check::ReadCheck;
use crate::disk::File;
use crate::{Error, Result};

/// How long a compaction waits for a snapshot that was taken after it began.
const PIN_TIMEOUT: Duration = Duration::from_secs(1);
const PIN_POLL: Duration = Duration::from_millis(1);

type Outcome<T> = std::result::Result<T, BackendError>;

struct State {
    tree_file: TreeFile,
    file: Arc<dyn File>,
    /// The size that redb has asked for. The file is longer if it could not be shrunk.
    size: u64,
    /// Goes into every header, so that other writers can tell that this one has been here.
    writer_id: u64,
    /// The header as this backend last read or wrote it.
    header: Option<Header>,
    read_check: ReadCheck,
    written_bytes: u64,
    is_compacting: bool,
    /// Whether the file is being made. Nobody relies on it until its maker has synced it.
    is_new: bool,
    failure: Option<Error>,
}

/// Clones share one state.
#[derive(Clone)]
pub(super) struct Backend(Arc<Mutex<State>>);

impl Backend {
    pub fn new(tree_file: &TreeFile, is_new: bool) -> Result<Self> {
        let file = tree_file.file()?;
        Ok(Self(Arc::new(Mutex::new(State {
            tree_file: tree_file.clone(),
            size: file.size()?,
            writer_id: RandomState::new().hash_one((std::process::id(), Instant::now())).max(1),
            header: None,
            read_check: ReadCheck::new(file.clone()),
            file,
            written_bytes: 0,
            is_compacting: false,
            is_new,
            failure: None,
        }))))
    }

    /// Refuses every later call, and returns the first reason that was given for that.
    pub fn stop(&self, reason: Error) -> Error {
        self.0.lock().failure.get_or_insert(reason).clone()
    }

    /// Whether the backend still works, and nobody else has written to the file.
    pub fn is_current(&self) -> Result<bool> {
        let state = self.0.lock();
        Ok(state.failure.is_none() && state.header == Some(Header::read(&*state.file)?))
    }

    /// The bytes written since the last call.
    pub fn take_written_bytes(&self) -> u64 {
        std::mem::take(&mut self.0.lock().written_bytes)
    }

    /// A compaction commits until every freed page is reused, which a pin would keep it from for ever. So while
    /// this is set, a pin that stays stops the backend with [`Error::Busy`].
    pub fn set_compacting(&self, is_compacting: bool) {
        self.0.lock().is_compacting = is_compacting;
    }

    fn attempt<T>(&self, call: impl FnOnce(&mut State) -> Result<T>) -> Outcome<T> {
        let state = &mut *self.0.lock();
        let outcome = state.failure.clone().map_or_else(|| call(state), Err);
        outcome.map_err(|error| io::Error::other(state.failure.insert(error).clone()).into())
    }
}

impl State {
    fn sync(&self) -> Result<()> {
        if self.is_new { Ok(()) } else { Ok(self.file.sync()?) }
    }

    fn set_header(&mut self, header: Header) {
        self.read_check.set_commit(header.primary());
        self.header = Some(header);
    }

    fn write_header(&mut self, mut header: Header) -> Result<()> {
        header.set_writer(self.writer_id);
        self.file.write(0, &header.0)?;
        // redb does not sync the write that shows a commit to readers. After a power cut they would take the
        // commit before it, whose log may be gone by then.
        if self.header.as_ref().is_some_and(Header::is_unflushed) && !header.is_unflushed() {
            self.sync()?;
        }
        self.set_header(header);
        Ok(())
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Outcome<u64> {
        self.attempt(|state| Ok(state.size))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        self.attempt(|state| {
            read_exact(&*state.file, offset, out)?;
            if offset > 0 {
                return state.read_check.check(offset, out);
            }
            if let Some(header) = array_at(out, 0) {
                state.set_header(Header(header));
            }
            Ok(())
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Outcome<()> {
        self.attempt(|state| {
            state.written_bytes += data.len() as u64;
            if let (0, Ok(header)) = (offset, data.try_into()) {
                return state.write_header(Header(header));
            }
            state.read_check.note_write(offset, data);
            Ok(state.file.write(offset, data)?)
        })
    }

    fn set_len(&self, size: u64) -> Outcome<()> {
        self.attempt(|state| {
            let is_shrinking = size <= state.file.size()?;
            if is_shrinking && cfg!(windows) {
                state.tree_file.unmap();
            }
            // Windows cannot shrink a file that any process has mapped. The next open takes the rest as free.
            state.file.resize(size).or_else(|error| if is_shrinking { Ok(()) } else { Err(error) })?;
            state.size = size;
            Ok(())
        })
    }

    fn sync_data(&self) -> Outcome<()> {
        self.attempt(|state| state.sync())
    }

    fn try_lock_range(&self, _: Bound<u64>, _: Bound<u64>) -> Outcome<bool> {
        Ok(true)
    }

    fn try_lock_shared_range(&self, _: Bound<u64>, _: Bound<u64>) -> Outcome<bool> {
        Ok(true)
    }

    fn lock_range(&self, _: Bound<u64>, _: Bound<u64>) -> Outcome<()> {
        Ok(())
    }

    fn lock_shared_range(&self, _: Bound<u64>, _: Bound<u64>) -> Outcome<()> {
        Ok(())
    }

    fn unlock_range(&self, _: Bound<u64>, _: Bound<u64>) -> Outcome<()> {
        Ok(())
    }

    fn query_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome<bool> {
        let start = match start {
            Bound::Included(start) => start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match end {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let offsets = start.max(PIN_OFFSETS.start)..end.min(PIN_OFFSETS.end);
        self.attempt(|state| {
            let started = Instant::now();
            while !offsets.is_empty() && state.tree_file.pins.any_in(offsets.clone())? {
                if !state.is_compacting {
                    return Ok(true);
                }
                if started.elapsed() > PIN_TIMEOUT {
                    return Err(Error::Busy);
                }
                thread::sleep(PIN_POLL);
            }
            Ok(false)
        })
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Backend")
    }
}
