//! The lock files, which say who is using a directory.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::sync::Arc;

use cairnkv_engine::btree::TREE;
use cairnkv_engine::disk::{self, Access, Disk, File, OsDisk, failed};
use same_file::Handle;

use super::{Directory, LOCK, PID_FILE, READERS_LOCK, create_anew, remove_entry};
use crate::{Error, Result};

/// Two of redb's lock bytes in the tree's file. A `multiProcess` writer of format 1 holds the first,
/// and does not start while someone holds the second.
const SHARED_WRITER_BYTE: Range<u64> = (1 << 62) + 1..(1 << 62) + 2;
const WHOLE_FILE_READER_BYTE: Range<u64> = (1 << 62) + 3..(1 << 62) + 4;

/// How a lock is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
    /// Exclusive, without a change to any file.
    ExclusiveReadOnly,
}

/// One open's locks on a directory. It also tells directories apart by whatever path they were reached.
pub struct Lock {
    /// `None` in a copy without its lock file, which a reader must not make. No writer has that open.
    main: Option<Handle>,
    readers: Option<Handle>,
    /// Holds [`WHOLE_FILE_READER_BYTE`].
    tree: Option<Arc<dyn File>>,
    disk: Arc<OsDisk>,
    /// Whether this process has written its id to the pid file.
    wrote_pid_file: bool,
}

impl Directory {
    /// Opens the lock file without locking it. A writer gets `None` if the directory has just been removed.
    pub fn lock_file(&self, read_only: bool) -> Result<Option<Lock>> {
        let main = self.open_handle(LOCK, if read_only { Access::Read } else { Access::Create })?;
        let lock = Lock { main, readers: None, tree: None, disk: self.disk.clone(), wrote_pid_file: false };
        Ok((read_only || lock.main.is_some()).then_some(lock))
    }

    /// Unlocks, and then tries to lock as `mode` says. Returns false if someone else is in the way.
    pub fn try_lock(&self, lock: &mut Lock, mode: LockMode) -> Result<bool> {
        lock.unlock();
        if !self.try_lock_handle(LOCK, lock.main.as_ref(), mode)? {
            return Ok(false);
        }
        // The pid file only improves an error message, so a full disk must not keep the database from opening.
        let write_pid = |mut file: fs::File| file.write_all(std::process::id().to_string().as_bytes());
        lock.wrote_pid_file =
            mode == LockMode::Exclusive && create_anew(&self.disk, PID_FILE).and_then(write_pid).is_ok();
        Ok(true)
    }

    /// Makes the readers' lock file, since they must not.
    pub fn create_readers_lock(&self) -> Result<()> {
        if !self.has(READERS_LOCK)? {
            self.open_handle(READERS_LOCK, Access::Create)?;
        }
        Ok(())
    }

    /// Adds the readers' lock to `lock`. Returns false if someone else is in the way.
    pub fn try_lock_readers(&self, lock: &mut Lock, mode: LockMode) -> Result<bool> {
        let access = if mode == LockMode::Exclusive { Access::Write } else { Access::Read };
        lock.readers = self.open_handle(READERS_LOCK, access)?;
        self.try_lock_handle(READERS_LOCK, lock.readers.as_ref(), mode)
    }

    /// Keeps out the `multiProcess` writers of format 1, which share the main lock and would reuse the
    /// pages under a reader. Returns false if one is there.
    pub fn try_exclude_format_1_writers(&self, lock: &mut Lock) -> Result<bool> {
        let exclude = || {
            let tree = self.disk.open(TREE, Access::Read)?;
            let is_free = tree.try_lock(WHOLE_FILE_READER_BYTE, disk::LockMode::Shared)?
                && !tree.is_locked(SHARED_WRITER_BYTE)?;
            io::Result::Ok(is_free.then_some(tree))
        };
        match exclude() {
            Ok(tree) => lock.tree = tree,
            // No such writer can run without the file, or without range locks.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unsupported) => {
                return Ok(true);
            }
            Err(error) => return Err(error.into()),
        }
        Ok(lock.tree.is_some())
    }

    /// The error for a main lock that someone else holds.
    pub fn locked(&self, remedy: &'static str) -> Error {
        let text = self.disk.attempt("read", PID_FILE, |path| fs::read_to_string(path));
        let id = text.ok().and_then(|text| text.parse::<u32>().ok());
        let holder = match id {
            Some(id) if id == std::process::id() => format!("this process ({id})"),
            Some(id) => format!("process {id}"),
            None => "read-only or multiProcess handles".into(),
        };
        Error::Locked { path: self.path.clone(), holder, remedy }
    }

    fn open_handle(&self, name: &str, access: Access) -> Result<Option<Handle>> {
        match self.disk.open_file(name, access).and_then(Handle::from_file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).map_err(|error| self.explain(error)),
        }
    }

    /// Nobody holds a lock file that is missing.
    fn try_lock_handle(&self, name: &str, handle: Option<&Handle>, mode: LockMode) -> Result<bool> {
        let Some(handle) = handle else { return Ok(true) };
        let file = handle.as_file();
        match if mode == LockMode::Shared { file.try_lock_shared() } else { file.try_lock() } {
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => {
                Err(self.explain(failed("lock", &self.path.join(name), error)))
            }
            // A lock on a file that `destroy` has since removed keeps nobody out.
            Ok(()) => Ok(is_current(&self.disk, name, handle)?),
        }
    }
}

/// Whether `handle` is still the file of that name.
fn is_current(disk: &OsDisk, name: &str, handle: &Handle) -> io::Result<bool> {
    match disk.attempt("open", name, |path| Handle::from_path(path)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        current => Ok(current? == *handle),
    }
}

impl Lock {
    pub fn is_on_same_directory(&self, other: &Self) -> bool {
        self.main.is_some() && self.main == other.main
    }

    fn unlock(&mut self) {
        // If the lock file has been replaced, the pid file belongs to another holder.
        if std::mem::take(&mut self.wrote_pid_file)
            && self.main.as_ref().is_some_and(|main| is_current(&self.disk, LOCK, main).unwrap_or(false))
        {
            drop(remove_entry(&self.disk, PID_FILE));
        }
        self.tree = None;
        // Explicitly, because a child process that is being started shares the files for a moment.
        for handle in self.readers.iter().chain(&self.main) {
            drop(handle.as_file().unlock());
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.unlock();
        self.disk.close();
    }
}
