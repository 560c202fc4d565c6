//! The seam between an engine and its files. Tests replace it to fail calls and to cut the power.

mod bus_error;
mod identity;
mod map;
mod monitor;
mod os;
mod owner;
mod shared_memory;
#[cfg(feature = "testing")]
pub mod simulated;

use std::io;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use identity::{ChangeTime, Identity, replaced_file_error};
pub use map::Map;
pub use monitor::FileMonitor;
pub use os::{OsDisk, failed, sync_directory};
pub use owner::Owner;
pub use shared_memory::{SHARED_BYTES, SharedMemory};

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

/// Whether other handles may hold the same lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    /// Beside other shared holders.
    Shared,
    /// Alone. The file must be open for writing.
    Exclusive,
}

/// One flat directory.
pub trait Disk: Send + Sync {
    /// Opens a file. A missing one is [`io::ErrorKind::NotFound`].
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;

    /// Gives a file another name in one step, replacing any file of that name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Makes the names in the directory survive power loss.
    fn sync(&self) -> io::Result<()>;

    /// Makes a file without a name, which ends with its last handle or map. It is never synced.
    fn scratch_file(&self) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::Unsupported.into())
    }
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
    ///
    /// A failure is reported once to every handle that was open at the time, as Linux does.
    fn sync(&self) -> io::Result<()>;

    /// Locks a range of offsets, which need not lie inside the file, unless another handle is in the way.
    /// Each opened handle is an owner of its own, also within one process, and must not lock a range twice.
    /// Its locks end when it is dropped or its process dies.
    ///
    /// This and the next three methods fail with [`io::ErrorKind::Unsupported`] where the storage lacks them.
    fn try_lock(&self, _range: Range<u64>, _mode: LockMode) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Ends a lock on exactly this range.
    fn unlock(&self, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether another handle has any lock in the range.
    fn is_locked(&self, _range: Range<u64>) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Maps at least the first `bytes` of the file, which has that many. It fails with
    /// [`io::ErrorKind::Unsupported`] where the storage has no maps.
    fn map(&self, _bytes: u64) -> io::Result<Map> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The file's first [`SHARED_BYTES`], as memory that all handles share.
    fn shared_memory(&self) -> io::Result<SharedMemory> {
        Err(io::ErrorKind::Unsupported.into())
    }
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
