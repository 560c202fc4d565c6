//! Hands the files that root makes to the owner of the database, who could not open it otherwise.

use std::{fs, io};

/// The user and group that new files should have.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(unix), allow(dead_code))]
pub struct Owner {
    user: u32,
    group: u32,
}

#[cfg(unix)]
impl Owner {
    /// The owner of `model`, if this process is root and would give new files another.
    pub fn of(model: &fs::Metadata) -> Option<Self> {
        use rustix::process::{getegid, geteuid};
        use std::os::unix::fs::MetadataExt;
        let (user, group) = (model.uid(), model.gid());
        (geteuid().is_root() && (user, group) != (0, getegid().as_raw())).then_some(Self { user, group })
    }

    /// Hands over a file of root's. One with a second name may be anybody's, and is left alone.
    pub fn give(self, file: &fs::File) -> io::Result<()> {
        use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
        use std::os::unix::fs::{MetadataExt, fchown};
        let found = file.metadata()?;
        if found.uid() != 0 || !found.is_dir() && found.nlink() != 1 {
            return Ok(());
        }
        match fchown(file, Some(self.user), Some(self.group)) {
            // The file system has no owners, or does not trust root.
            Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => Ok(()),
            outcome => outcome,
        }
    }

    /// Hands over all that root has in `directory`. It follows no link, since the owner can make those.
    pub fn give_all(self, directory: &fs::File) -> io::Result<()> {
        use rustix::fs::{Dir, Mode, OFlags, openat};
        use rustix::io::Errno;
        self.give(directory)?;
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        for entry in Dir::read_from(directory)? {
            let entry = entry?;
            if matches!(entry.file_name().to_bytes(), b"." | b"..") {
                continue;
            }
            match openat(directory, entry.file_name(), flags, Mode::empty()).map(fs::File::from) {
                Ok(inner) if inner.metadata()?.is_dir() => self.give_all(&inner)?,
                Ok(file) => self.give(&file)?,
                Err(Errno::NOENT | Errno::LOOP) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// A file takes its permissions from its directory.
#[cfg(not(unix))]
#[allow(missing_docs)]
impl Owner {
    pub fn of(_: &fs::Metadata) -> Option<Self> {
        None
    }

    pub fn give(self, _: &fs::File) -> io::Result<()> {
        Ok(())
    }

    pub fn give_all(self, _: &fs::File) -> io::Result<()> {
        Ok(())
    }
}
