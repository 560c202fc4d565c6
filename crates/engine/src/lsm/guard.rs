//! Turns whatever goes wrong inside fjall into an engine error.

use std::io::ErrorKind::{InvalidData, InvalidInput, NotFound, UnexpectedEof};
use std::panic::{AssertUnwindSafe, catch_unwind};

use fjall::LsmError;

use crate::error::panic_text;
use crate::{Error, Result};

/// Runs fjall code, which panics on some damage. Keep the caller's callbacks outside, or their
/// panics would pass for damage.
#[inline]
pub(super) fn guarded<T>(work: impl FnOnce() -> fjall::Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(from_fjall),
        Err(panic) => Err(damage(panic_text(&*panic))),
    }
}

fn damage(detail: &str) -> Error {
    Error::Corrupted(format!("the tables cannot be read ({detail})"))
}

#[cold]
fn from_fjall(error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) => match error.kind() {
            InvalidData | InvalidInput | NotFound | UnexpectedEof => damage(&error.to_string()),
            _ => error.into(),
        },
        fjall::Error::Locked => Error::Busy,
        fjall::Error::Storage(LsmError::ChecksumMismatch { .. }) => damage("a block fails its checksum"),
        fjall::Error::Storage(LsmError::Unrecoverable) => damage("a table is missing or malformed"),
        other => damage(&other.to_string()),
    }
}
