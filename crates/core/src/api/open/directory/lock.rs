//! The lock file, which says who is using a directory.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use cairnkv_engine::disk::{Access, OsDisk, failed};
use same_file::Handle;

use super::{Directory, LOCK, PID_FILE, create_anew, remove_entry};
use crate::{Error, Result};

/// How a lock is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
    /// Exclusive, without a change to any file.
    ExclusiveReadOnly,
}

/// The lock file, which also tells directories apart by whatever path they were reached.
pub struct Lock {
    identity: Handle,
    disk: Arc<OsDisk>,
    /// Whether this process has written its id to the pid file.
    wrote_pid_file: bool,
}

impl Directory {
    /// Opens the lock file without locking it. A reader makes none, and so may find none; a writer
    /// finds none if the directory has just been removed.
    pub fn lock_file(&self, read_only: bool) -> Result<Option<Lock>> {
        let opened = self.disk.open_file(LOCK, if read_only { Access::Read } else { Access::Create });
        match opened.and_then(Handle::from_file) {
            Ok(identity) => Ok(Some(Lock { identity, disk: self.disk.clone(), wrote_pid_file: false })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(self.explain(error)),
        }
    }

    /// Unlocks, and then tries to lock as `mode` says. Returns false if someone else is in the way.
    pub fn try_lock(&self, lock: &mut Lock, mode: LockMode) -> Result<bool> {
        lock.unlock();
        let file = lock.identity.as_file();
        match if mode == LockMode::Shared { file.try_lock_shared() } else { file.try_lock() } {
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => {
                return Err(self.explain(failed("lock", &self.path.join(LOCK), error)));
            }
            Ok(()) => {}
        }
        // A lock on a file that `destroy` has since removed keeps nobody out.
        if !lock.is_current()? {
            return Ok(false);
        }
        // The pid file only improves an error message, so a full disk must not keep the database from opening.
        let write_pid = |mut file: fs::File| file.write_all(std::process::id().to_string().as_bytes());
        lock.wrote_pid_file =
            mode == LockMode::Exclusive && create_anew(&self.disk, PID_FILE).and_then(write_pid).is_ok();
        Ok(true)
    }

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
}

impl PartialEq for Lock {
    fn eq(&self, other: &Self) -> bool {
        self.identity == other.identity
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.unlock();
        self.disk.close();
    }
}

impl Lock {
    /// Whether this is still the directory's lock file.
    fn is_current(&self) -> io::Result<bool> {
        match self.disk.attempt("open", LOCK, |path| Handle::from_path(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            current => Ok(current? == self.identity),
        }
    }

    fn unlock(&mut self) {
        // If the lock file has been replaced, the pid file belongs to another holder.
        if std::mem::take(&mut self.wrote_pid_file) && self.is_current().unwrap_or(false) {
            drop(remove_entry(&self.disk, PID_FILE));
        }
        // Explicitly, because a child process that is being started shares the file for a moment.
        drop(self.identity.as_file().unlock());
    }
}
