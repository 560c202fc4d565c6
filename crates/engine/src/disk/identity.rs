//! Tells from metadata whether a file or a directory is still the same.

use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fs, io};

/// File times advance in ticks: up to 10 ms, or 2 s where they have no fraction.
const TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(3);

/// The device and inode of a file, which are unique while it is open. On Windows all identities are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity(u64, u64);

impl Identity {
    #[cfg(unix)]
    pub fn of(file: &fs::Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        Self(file.dev(), file.ino())
    }

    #[cfg(not(unix))]
    pub fn of(_: &fs::Metadata) -> Self {
        Self(0, 0)
    }
}

/// When an entry of a directory was last added, removed or renamed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ChangeTime(Duration);

impl ChangeTime {
    #[cfg(unix)]
    pub fn of(directory: &fs::Metadata) -> Option<Self> {
        use std::os::unix::fs::MetadataExt;
        Self::at(directory.ctime(), directory.ctime_nsec()).filter(|_| directory.nlink() > 0)
    }

    #[cfg(unix)]
    pub fn at(seconds: impl TryInto<u64>, nanoseconds: impl TryInto<u32>) -> Option<Self> {
        Some(Self(Duration::new(seconds.try_into().ok()?, nanoseconds.try_into().ok()?)))
    }

    #[cfg(not(unix))]
    pub fn of(directory: &fs::Metadata) -> Option<Self> {
        directory.modified().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok().map(Self)
    }

    /// Whether the clock tick of this time is over, so that any later change gives a different time.
    pub fn is_settled(&self) -> bool {
        let tick = if self.0.subsec_nanos() == 0 { COARSE_TICK } else { TICK };
        SystemTime::UNIX_EPOCH.elapsed().is_ok_and(|now| now.abs_diff(self.0) > tick)
    }
}

/// The error for a file that was removed or replaced after it was opened.
pub(crate) fn replaced_file_error(path: &Path) -> io::Error {
    io::Error::other(format!("{path:?} was removed or replaced while the database was open"))
}
