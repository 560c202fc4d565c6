//! The tree's file, and the little that this engine knows of redb's header.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use crate::btree::TREE;
use crate::{Error, Result};

/// The flags and both commit slots.
pub(super) const HEADER_BYTES: usize = 320;
const FLAGS_OFFSET: usize = 9;
/// With this flag, recovery never looks at the slot that is not the primary.
const TWO_PHASE: u8 = 4;
/// Set by the write that makes a commit the primary.
const UNFLUSHED: u8 = 8;

type Outcome<T> = std::result::Result<T, BackendError>;

#[derive(Clone)]
pub(super) struct TreeFile(PathBuf);

impl TreeFile {
    pub fn new(directory: &Path) -> Self {
        Self(directory.join(TREE))
    }

    /// A descriptor with locks of its own. redb would make a new database in an empty file.
    pub fn open(&self, writable: bool) -> Result<FileBackend> {
        match fs::OpenOptions::new().read(true).write(writable).open(&self.0) {
            Ok(file) if file.metadata()?.len() > 0 => Ok(FileBackend::new(file)),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Err(Error::Corrupted(format!("{TREE} is missing or empty"))),
        }
    }
}

/// What the writer has tried to do to the file.
#[derive(Debug, Default)]
pub(super) struct Attempts {
    /// It began a header write that could make a commit count.
    pub commit_point: AtomicBool,
    /// The change of this number fails, counting down to 1.
    #[cfg(test)]
    pub fail_at: std::sync::atomic::AtomicUsize,
}

/// The file as the writing redb sees it.
#[derive(Debug)]
pub(super) struct Watched {
    pub file: FileBackend,
    pub attempts: Arc<Attempts>,
}

impl Watched {
    fn changing(&self) -> Outcome<&FileBackend> {
        #[cfg(test)]
        if self.attempts.fail_at.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1) {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        Ok(&self.file)
    }
}

macro_rules! pass_on_locks {
    ($($name:ident -> $answer:ty),*) => {$(
        fn $name(&self, start: Bound<u64>, end: Bound<u64>) -> Outcome<$answer> {
            self.file.$name(start, end)
        }
    )*};
}

impl StorageBackend for Watched {
    fn len(&self) -> Outcome<u64> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        self.file.read(offset, out)
    }

    fn set_len(&self, size: u64) -> Outcome<()> {
        self.changing()?.set_len(size)
    }

    fn sync_data(&self) -> Outcome<()> {
        self.changing()?.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Outcome<()> {
        let is_harmless = |flags: &u8| flags & (TWO_PHASE | UNFLUSHED) == TWO_PHASE;
        if offset == 0 && !data.get(FLAGS_OFFSET).is_some_and(is_harmless) {
            self.attempts.commit_point.store(true, Relaxed);
        }
        self.changing()?.write(offset, data)
    }

    fn close(&self) -> Outcome<()> {
        self.file.close()
    }

    pass_on_locks!(
        try_lock_range -> bool, try_lock_shared_range -> bool, query_lock_range -> bool,
        lock_range -> (), lock_shared_range -> (), unlock_range -> ()
    );
}

/// The failure of a call that redb did not make.
pub(super) fn from_backend(error: BackendError) -> Error {
    match error {
        BackendError::Io(error) => error.into(),
        other => Error::InvalidOption(format!(
            "this file system cannot lock parts of a file ({other}); move the database, or set multiProcess: false"
        )),
    }
}
