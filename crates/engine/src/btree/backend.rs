//! The tree's file as redb sees it.
//!
//! One failed call makes redb refuse even reads. So at the first failed change the backend
//! detaches: that change and all later ones go to an overlay, and redb is told that they worked.
//! The file is left as a crash would leave it. Whoever commits must ask for [`Backend::failure`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::{fmt, io};

use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};

use super::overlay::Overlay;
use crate::disk::{ClosedFile, File};
use crate::wal::Signal;
use crate::{Error, Result};

/// redb's header starts the file, and has a byte of flags.
const HEADER_PAGE_BYTES: usize = 4096;
const FLAGS_OFFSET: u64 = 9;
const WAS_NOT_CLOSED: u8 = 2;
const WAS_TWO_PHASE: u8 = 4;
const REWRITE_CHUNK_BYTES: usize = 1 << 20;

enum FileOp<Data> {
    Write(u64, Data),
    Resize(u64),
    Sync,
}

impl<Data: AsRef<[u8]>> FileOp<Data> {
    fn apply(&self, file: &dyn File) -> io::Result<()> {
        match self {
            Self::Write(offset, data) => file.write(*offset, data.as_ref()),
            Self::Resize(size) => file.resize(*size),
            Self::Sync => file.sync(),
        }
    }

    fn to_owned(&self) -> FileOp<Vec<u8>> {
        match self {
            Self::Write(offset, data) => FileOp::Write(*offset, data.as_ref().to_vec()),
            Self::Resize(size) => FileOp::Resize(*size),
            Self::Sync => FileOp::Sync,
        }
    }
}

struct Storage {
    /// Replaced when redb closes it, since snapshots keep the backend alive.
    file: Arc<dyn File>,
    overlay: Option<Overlay>,
    failure: Option<(Error, FileOp<Vec<u8>>)>,
}

struct Inner {
    storage: RwLock<Storage>,
    size: AtomicU64,
    written: AtomicU64,
    /// The offset and length of each write since the last sync that succeeded.
    unsynced: Mutex<Vec<(u64, usize)>>,
    detach_on_failure: AtomicBool,
    poisoned: AtomicBool,
    on_poison: Arc<Signal>,
}

/// Clones share one file and one overlay.
#[derive(Clone)]
pub(super) struct Backend(Arc<Inner>);

impl Backend {
    /// A backend that is `detached` from the start never changes the file.
    pub fn new(file: Arc<dyn File>, detached: bool, on_poison: Arc<Signal>) -> Result<Self> {
        let size = file.size()?;
        let overlay = detached.then(|| Overlay::new(size));
        Ok(Self(Arc::new(Inner {
            storage: RwLock::new(Storage { file, overlay, failure: None }),
            size: AtomicU64::new(size),
            written: AtomicU64::new(0),
            unsynced: Mutex::default(),
            detach_on_failure: AtomicBool::new(true),
            poisoned: AtomicBool::new(false),
            on_poison,
        })))
    }

    /// The error that made the backend detach. Nothing committed since then is durable.
    pub fn failure(&self) -> Result<()> {
        self.0.storage.read().failure.as_ref().map_or(Ok(()), |(error, _)| Err(error.clone()))
    }

    /// Retries the failed operation. Reopening the tree expires its snapshots, so it waits until this
    /// succeeds.
    pub fn probe(&self, file: &dyn File) -> Result<()> {
        let storage = self.0.storage.read();
        if let Some((_, op)) = &storage.failure {
            op.apply(file)?;
        }
        Ok(())
    }

    /// A backend for a file that is being opened. The last process may have died after a failed sync, so
    /// whatever it may have left unsynced is written again first.
    pub fn recover(file: Arc<dyn File>, read_only: bool, on_poison: Arc<Signal>) -> Result<Self> {
        let found = Self::new(file.clone(), read_only, on_poison)?;
        let (size, mut flags) = (found.0.size.load(Relaxed), [0]);
        if size > FLAGS_OFFSET {
            file.read(FLAGS_OFFSET, &mut flags)?;
        }
        if read_only || flags[0] & WAS_NOT_CLOSED == 0 {
            return Ok(found);
        }
        let mut unsynced = vec![(0, HEADER_PAGE_BYTES)];
        // After a two-phase commit redb trusts only synced pages. After any other, as in a compaction,
        // it takes whatever it can read, and reads the whole tree to do so.
        if flags[0] & WAS_TWO_PHASE == 0 {
            let offsets = (HEADER_PAGE_BYTES as u64..size).step_by(REWRITE_CHUNK_BYTES);
            unsynced.extend(offsets.map(|offset| (offset, REWRITE_CHUNK_BYTES)));
        }
        *found.0.unsynced.lock() = unsynced;
        found.reopen(file, read_only)
    }

    /// A backend for the reopened tree. It starts detached if the unsynced writes cannot be made durable.
    pub fn reopen(&self, file: Arc<dyn File>, read_only: bool) -> Result<Self> {
        let refusal = if read_only { None } else { self.rewrite_unsynced(&*file).err() };
        let next = Self::new(file, read_only || refusal.is_some(), self.0.on_poison.clone())?;
        next.0.storage.write().failure = refusal.map(|error| (error.into(), FileOp::Sync));
        *next.0.unsynced.lock() = std::mem::take(&mut self.0.unsynced.lock());
        Ok(next)
    }

    /// Writes every unsynced range again, and syncs. After a failed sync, earlier writes may stay readable
    /// and yet never reach the disk, and a reopened redb would build on them.
    fn rewrite_unsynced(&self, file: &dyn File) -> io::Result<()> {
        let mut unsynced = self.0.unsynced.lock();
        let size = file.size()?;
        file.resize(size)?;
        // The header, at offset 0, must not become durable before the pages that it points to.
        for header in [false, true] {
            for &(offset, len) in unsynced.iter().filter(|(offset, _)| (*offset == 0) == header) {
                let mut bytes = vec![0; len.min(size.saturating_sub(offset) as usize)];
                if !bytes.is_empty() {
                    file.read(offset, &mut bytes)?;
                    file.write(offset, &bytes)?;
                }
            }
            file.sync()?;
        }
        unsynced.clear();
        Ok(())
    }

    fn apply(&self, op: &FileOp<&[u8]>, file: &dyn File) -> io::Result<()> {
        if let FileOp::Write(offset, data) = op {
            self.0.unsynced.lock().push((*offset, data.len()));
        }
        op.apply(file)?;
        if matches!(op, FileOp::Sync) {
            self.0.unsynced.lock().clear();
        }
        Ok(())
    }

    /// Whether redb has met an error, and so must be reopened.
    pub fn is_poisoned(&self) -> bool {
        self.0.poisoned.load(Relaxed)
    }

    /// Whether a failed change detaches the backend, or reaches redb as an error.
    pub fn set_detach_on_failure(&self, detach_on_failure: bool) {
        self.0.detach_on_failure.store(detach_on_failure, Relaxed);
    }

    /// The bytes written since the last call.
    pub fn take_written(&self) -> u64 {
        self.0.written.swap(0, Relaxed)
    }

    fn report(&self, outcome: io::Result<()>) -> std::result::Result<(), BackendError> {
        if outcome.is_err() {
            self.0.poisoned.store(true, Relaxed);
            self.0.on_poison.raise();
        }
        Ok(outcome?)
    }

    /// redb makes one change at a time, so nothing slips in between the two locks.
    fn op(&self, op: FileOp<&[u8]>) -> io::Result<()> {
        let storage = self.0.storage.read();
        let file = storage.file.clone();
        let attached = storage.overlay.is_none();
        drop(storage);
        let failure = match attached.then(|| self.apply(&op, &*file)) {
            Some(Err(error)) if self.0.detach_on_failure.load(Relaxed) => Some((error.into(), op.to_owned())),
            Some(outcome) => return outcome,
            None => None,
        };
        let storage = &mut *self.0.storage.write();
        storage.failure = storage.failure.take().or(failure);
        let overlay = storage.overlay.get_or_insert_with(|| Overlay::new(self.0.size.load(Relaxed)));
        match op {
            FileOp::Write(offset, data) => overlay.write(&*file, offset, data)?,
            FileOp::Resize(size) => overlay.resize(size),
            FileOp::Sync => {}
        }
        Ok(())
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> std::result::Result<u64, BackendError> {
        Ok(self.0.storage.read().overlay.as_ref().map_or_else(|| self.0.size.load(Relaxed), Overlay::size))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::result::Result<(), BackendError> {
        let storage = self.0.storage.read();
        let outcome = match &storage.overlay {
            Some(overlay) => overlay.read(&*storage.file, offset, out),
            None => storage.file.read(offset, out),
        };
        match outcome {
            // Only a damaged pointer leads beyond the file. `tree/screen.rs` hides this error from redb,
            // so redb need not be reopened.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(error.into()),
            outcome => self.report(outcome),
        }
    }

    fn set_len(&self, size: u64) -> std::result::Result<(), BackendError> {
        self.report(self.op(FileOp::Resize(size)))?;
        self.0.size.store(size, Relaxed);
        Ok(())
    }

    fn sync_data(&self) -> std::result::Result<(), BackendError> {
        self.report(self.op(FileOp::Sync))
    }

    fn write(&self, offset: u64, data: &[u8]) -> std::result::Result<(), BackendError> {
        self.report(self.op(FileOp::Write(offset, data)))?;
        self.0.size.fetch_max(offset + data.len() as u64, Relaxed);
        self.0.written.fetch_add(data.len() as u64, Relaxed);
        Ok(())
    }

    fn close(&self) -> std::result::Result<(), BackendError> {
        let mut storage = self.0.storage.write();
        storage.file = Arc::new(ClosedFile);
        storage.overlay = None;
        Ok(())
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Backend")
    }
}
