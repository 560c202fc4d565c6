//! Turns whatever goes wrong inside redb into an engine error.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::error::panic_text;
use crate::{Error, Result};

/// Runs redb code, which trusts its pages and panics on damaged ones. Keep the caller's callbacks
/// outside, or their panics would pass for damage.
#[inline]
pub(crate) fn guarded<T>(work: impl FnOnce() -> std::result::Result<T, redb::Error>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(from_redb),
        Err(panic) => Err(from_panic(panic)),
    }
}

#[cold]
fn from_panic(panic: Box<dyn Any + Send>) -> Error {
    Error::Corrupted(format!("a page of the tree cannot be read ({})", panic_text(&*panic)))
}

#[cold]
fn from_redb(error: redb::Error) -> Error {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    match error {
        redb::Error::Io(error) if !matches!(error.kind(), InvalidData | UnexpectedEof) => error.into(),
        redb::Error::PreviousIo => io::Error::other("an earlier read of the tree failed").into(),
        redb::Error::DatabaseClosed => Error::SnapshotExpired,
        redb::Error::RepairAborted | redb::Error::DatabaseAlreadyOpen => Error::Busy,
        redb::Error::ValueTooLarge(_) => {
            io::Error::new(io::ErrorKind::InvalidInput, error.to_string()).into()
        }
        other => Error::Corrupted(format!("the tree cannot be read ({other})")),
    }
}
