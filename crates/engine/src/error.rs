//! The errors of every engine.

use std::any::Any;
use std::io;
use std::sync::Arc;

/// The result of an engine call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an engine call failed. It is `Clone` because one failure answers a whole group of writes.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// There was no room, and nothing was changed.
    #[error("the disk has no room ({0}); nothing was written, so free some space and try again")]
    DiskFull(#[source] Arc<io::Error>),
    /// The operating system refused a call, and nothing was changed.
    #[error("a file operation failed ({0}); nothing was written, so check the disk and its permissions")]
    Io(#[source] Arc<io::Error>),
    /// The commit may or may not appear later.
    #[error("the write could not be confirmed ({0}) and may or may not be stored; reopen and read it back")]
    OutcomeUnknown(#[source] Arc<io::Error>),
    /// Stored bytes are not what was written.
    #[error("the database is damaged: {0}; run verify() to see how far, and restore from a backup")]
    Corrupted(String),
    /// The storage is the target of a restore that has not finished.
    #[error(
        "the database is a restore or backup that has not finished; wait for it, or destroy this and start again"
    )]
    Unfinished,
    /// Open snapshots stand in the way.
    #[error("open scans or transactions still read the database; finish them and try again")]
    Busy,
    /// Another process has kept this one waiting for too long, and nothing was changed.
    #[error(
        "another process has {0} for longer than lockTimeout; check that it is running, or raise lockTimeout"
    )]
    Locked(&'static str),
    /// The snapshot can no longer be read; a new one can.
    #[error("the snapshot was lost when the storage was reopened; start the scan or transaction again")]
    SnapshotExpired,
    /// The server cannot be reached or has refused us, and nothing was changed. The text holds no password.
    #[error("the server is not available ({0}); nothing was written, so check it and the URL, and try again")]
    Unavailable(String),
    /// The write lock was lost and someone else has committed, so the batch is out of date. Nothing
    /// was changed, and a batch that is prepared anew may well succeed.
    #[error(
        "the write lock was lost and another client committed first; nothing was written, so try again, \
         and raise lockTimeout if the commit is large"
    )]
    Overtaken,
    /// The engine cannot be opened as asked. The text says why, and what to do.
    #[error("{0}")]
    InvalidOption(String),
    /// There is nothing stored there, and the engine was not asked to create it.
    #[error("{0}")]
    Missing(String),
    /// What is stored is in a later format.
    #[error("{0}; upgrade the package to open it")]
    UnsupportedFormat(String),
    /// The engine was opened for reading only.
    #[error("the database was opened with readOnly; open it without that option to write")]
    ReadOnly,
    /// The engine was closed.
    #[error("the database is closed; open it again")]
    Closed,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::DiskFull(Arc::new(error)),
            _ => Self::Io(Arc::new(error)),
        }
    }
}

/// The message of a caught panic.
pub(crate) fn panic_text(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    text.unwrap_or("no detail")
}
