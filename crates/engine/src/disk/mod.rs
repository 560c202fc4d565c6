//! The seam between an engine and its files. Tests replace it to fail calls and to cut the power.

mod identity;
mod monitor;
mod os;
mod owner;
#[cfg(feature = "testing")]
pub mod simulated;

use std::io;
use std::sync::Arc;

pub(crate) use identity::{ChangeTime, Identity, replaced_file_error};
pub use monitor::FileMonitor;
pub use os::{OsDisk, failed, sync_directory};
pub use owner::Owner;

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// An existing file, for reading.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// For reading and writing, made if missing. Existing bytes are kept.
    Create,
}

/// One flat directory.
pub trait Disk: Send + Sync {
    /// Opens a file. A missing one is [`io::ErrorKind::NotFound`].
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;

    /// Gives a file another name in one step, replacing any file of that name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Makes the names in the directory survive power loss.
    fn sync(&self) -> io::Result<()>;
}

/// A file that many threads read and write by position.
pub trait File: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Fills `out`, or fails with [`io::ErrorKind::UnexpectedEof`] if the file ends first.
    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;

    /// Writes all of `data`, growing the file if need be. A failure may leave a prefix written.
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Cuts the file, or extends it with zeros.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Makes the bytes and the length survive power loss. After a failure, the writes since the
    /// last sync may never reach the disk, even if a later sync succeeds.
    fn sync(&self) -> io::Result<()>;
}

/// Takes the place of a file that was let go while its owner lives on.
pub(crate) struct ClosedFile;

fn closed<T>() -> io::Result<T> {
    Err(io::Error::other("the file is closed"))
}

impl File for ClosedFile {
    fn size(&self) -> io::Result<u64> {
        closed()
    }

    fn read(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
        closed()
    }

    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        closed()
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        closed()
    }

    fn sync(&self) -> io::Result<()> {
        closed()
    }
}
