//! The tree's file, and the little that this engine knows of redb's header.

use std::io;
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use crate::btree::TREE;
use crate::disk::{Access, Identity, OsDisk, failed, replaced_file_error};
use crate::wal::files::missing_file_error;
use crate::{Error, Result};

/// The flags and both commit slots.
pub(super) const HEADER_BYTES: usize = 320;
const FLAGS_OFFSET: usize = 9;
/// With this flag, recovery never looks at the slot that is not the primary.
const TWO_PHASE: u8 = 4;
/// Set by the write that makes a commit the primary.
const UNFLUSHED: u8 = 8;

type Outcome<T> = std::result::Result<T, BackendError>;

/// The file that was first found. A later one of that name belongs to another database.
#[derive(Clone)]
pub(super) struct TreeFile {
    pub disk: Arc<OsDisk>,
    identity: Identity,
}

impl TreeFile {
    pub fn new(disk: Arc<OsDisk>) -> Result<Self> {
        let found = disk.metadata(TREE)?.ok_or_else(|| missing_file_error(TREE))?;
        Ok(Self { disk, identity: Identity::of(&found) })
    }

    /// A descriptor with locks of its own. redb would make a new database in an empty file.
    pub fn open(&self, writable: bool) -> Result<FileBackend> {
        let file = match self.disk.open_file(TREE, if writable { Access::Write } else { Access::Read }) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(missing_file_error(TREE)),
            file => file?,
        };
        match file.metadata()? {
            found if Identity::of(&found) != self.identity => Err(replaced_file_error(&self.path()).into()),
            found if found.len() == 0 => Err(missing_file_error(TREE)),
            _ => Ok(FileBackend::new(file)),
        }
    }

    pub fn path(&self) -> PathBuf {
        self.disk.path().join(TREE)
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
    pub path: PathBuf,
    pub attempts: Arc<Attempts>,
}

impl Watched {
    fn named<T>(&self, call: &str, outcome: Outcome<T>) -> Outcome<T> {
        outcome.map_err(|error| match error {
            BackendError::Io(error) => failed(call, &self.path, error).into(),
            other => other,
        })
    }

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
        self.named("read", self.file.read(offset, out))
    }

    fn set_len(&self, size: u64) -> Outcome<()> {
        self.named("resize", self.changing()?.set_len(size))
    }

    fn sync_data(&self) -> Outcome<()> {
        self.named("sync", self.changing()?.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Outcome<()> {
        let is_harmless = |flags: &u8| flags & (TWO_PHASE | UNFLUSHED) == TWO_PHASE;
        if offset == 0 && !data.get(FLAGS_OFFSET).is_some_and(is_harmless) {
            self.attempts.commit_point.store(true, Relaxed);
        }
        self.named("write", self.changing()?.write(offset, data))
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
