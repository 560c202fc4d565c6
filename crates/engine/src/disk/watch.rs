//! Notices that open files have lost their names. Writes to them would succeed, and be lost.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use parking_lot::Mutex;

use super::OsDisk;

/// File times advance in ticks: up to 10 ms, or 2 s where they have no fraction.
const TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(3);

/// What tells a file from any other, for as long as it is open. On Windows all files are alike.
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

/// When a name in a directory last came or went.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp(Duration);

impl Stamp {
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

    /// Whether its tick is over, so that any later change gives another stamp.
    pub fn is_settled(&self) -> bool {
        let tick = if self.0.subsec_nanos() == 0 { COARSE_TICK } else { TICK };
        SystemTime::UNIX_EPOCH.elapsed().is_ok_and(|now| now.abs_diff(self.0) > tick)
    }
}

/// The refusal of a file that is no longer the one that was opened.
pub(crate) fn displaced(path: &Path) -> io::Error {
    io::Error::other(format!("{path:?} was removed or replaced while the database was open"))
}

/// Some files of one directory. While no name in it changes, a check costs one `fstat`.
pub struct Watch {
    disk: Arc<OsDisk>,
    /// Any file will do for a name without an identity.
    files: Vec<(&'static str, Option<Identity>)>,
    checked: Mutex<Option<Stamp>>,
}

impl Watch {
    /// Watches the files in `held`, which the caller keeps open.
    pub fn new(disk: Arc<OsDisk>, held: &[&'static str]) -> io::Result<Self> {
        let identify = |&name: &&'static str| {
            let found = disk.metadata(name)?.ok_or_else(|| displaced(&disk.path().join(name)))?;
            Ok((name, Some(Identity::of(&found))))
        };
        let files = held.iter().map(identify).collect::<io::Result<_>>()?;
        Ok(Self { disk, files, checked: Mutex::default() })
    }

    /// From now on there must also be a file of this name.
    pub fn require(&mut self, name: &'static str) {
        self.files.push((name, None));
        *self.checked.get_mut() = None;
    }

    /// The directory.
    pub fn disk(&self) -> &OsDisk {
        &self.disk
    }

    /// Describes the first file that has lost its name.
    pub fn fault(&self) -> io::Result<Option<io::Error>> {
        let mut checked = self.checked.lock();
        let stamp = Stamp::of(&self.disk.own_metadata()?);
        if stamp.is_some() && stamp == *checked {
            return Ok(None);
        }
        let settled = stamp.filter(Stamp::is_settled);
        if !self.disk.is_in_reach()? {
            return Ok(Some(displaced(self.disk.path())));
        }
        for &(name, identity) in &self.files {
            let found = match self.disk.metadata(name) {
                // A process that has given up its rights still writes to the files that it holds.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => continue,
                found => found?,
            };
            if !found.is_some_and(|found| identity.is_none_or(|identity| identity == Identity::of(&found))) {
                return Ok(Some(displaced(&self.disk.path().join(name))));
            }
        }
        *checked = settled;
        Ok(None)
    }

    /// Fails if a file has lost its name.
    pub fn check(&self) -> io::Result<()> {
        self.fault()?.map_or(Ok(()), Err)
    }
}
