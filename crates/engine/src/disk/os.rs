//! The operating system's files.

use std::ops::{Bound, Range};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use parking_lot::RwLock;
use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use super::{
    Access, ChangeTime, Disk, File, Identity, LockMode, Map, Owner, SharedMemory, replaced_file_error,
};

/// One directory of the real file system, and never another that has taken its path.
///
/// On Linux it is reached through its descriptor, wherever it has been moved. Elsewhere it is reached
/// by its real path, and calls are refused once that leads somewhere else.
#[derive(Debug)]
pub struct OsDisk {
    /// Where it was found, without links.
    path: PathBuf,
    /// The descriptor as a path, for libraries that take nothing else.
    alias: Option<PathBuf>,
    identity: Identity,
    /// `None` once closed, and on Windows, which moves no directory that has open files.
    handle: RwLock<Option<fs::File>>,
    owner: Option<Owner>,
}

/// Adds the call and the path to an error, and keeps its kind.
pub fn failed(call: &str, path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{call} {path:?}: {error}"))
}

/// Makes the names in a directory durable, on file systems that have a way to.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    // Windows cannot open a directory this way, and NTFS journals names by itself.
    if cfg!(windows) {
        return Ok(());
    }
    match fs::File::open(path)?.sync_all() {
        Err(error) if is_unsupported(&error) => Ok(()),
        outcome => outcome,
    }
}

fn is_unsupported(error: &io::Error) -> bool {
    #[cfg(unix)]
    if rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::NOTSUP) {
        return true;
    }
    matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported)
}

#[cfg(target_os = "linux")]
fn alias_of(handle: &fs::File) -> Option<PathBuf> {
    Some(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(handle)).into())
}

#[cfg(not(target_os = "linux"))]
fn alias_of(_: &fs::File) -> Option<PathBuf> {
    None
}

impl OsDisk {
    /// Opens the directory that is now at `path`. Files that root makes in it get the directory's owner.
    pub fn new(path: &Path) -> io::Result<Self> {
        Self::hold(path).map_err(|error| failed("open", path, error))
    }

    fn hold(path: &Path) -> io::Result<Self> {
        // The dot refuses a file, and a pipe before it can block.
        let handle = cfg!(unix).then(|| fs::File::open(path.join("."))).transpose()?;
        let found = handle.as_ref().map_or_else(|| fs::metadata(path), fs::File::metadata)?;
        let identity = Identity::of(&found);
        let leads_here = |alias: &PathBuf| fs::metadata(alias).is_ok_and(|it| Identity::of(&it) == identity);
        let alias = handle.as_ref().and_then(alias_of).filter(leads_here);
        let path = if cfg!(unix) { fs::canonicalize(path)? } else { std::path::absolute(path)? };
        Ok(Self { path, alias, identity, handle: RwLock::new(handle), owner: Owner::of(&found) })
    }

    /// Opens a subdirectory, whose new files get the same owner.
    pub fn within(&self, name: &str) -> io::Result<Self> {
        Ok(Self { owner: self.owner, ..self.attempt("open", name, Self::hold)? })
    }

    /// Gives new files the owner of the first of `names` that exists, rather than the directory's.
    pub fn owned_like(mut self, names: impl IntoIterator<Item = &'static str>) -> io::Result<Self> {
        for name in names {
            if let Some(model) = self.metadata(name)? {
                self.owner = Owner::of(&model);
                break;
            }
        }
        Ok(self)
    }

    /// Where it was found. This is for messages: another directory may be there by now.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_accessible(&self) -> io::Result<bool> {
        if self.alias.is_some() {
            return Ok(self.handle.read().is_some());
        }
        match fs::metadata(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            found => {
                Ok(Identity::of(&found.map_err(|error| failed("stat", &self.path, error))?) == self.identity)
            }
        }
    }

    /// A path that leads to this directory.
    pub fn access_path(&self) -> io::Result<&Path> {
        if !self.is_accessible()? {
            return Err(replaced_file_error(&self.path));
        }
        Ok(self.alias.as_ref().unwrap_or(&self.path))
    }

    /// Gives `work` the path of `name`, and adds `call` and the name to its error.
    pub fn attempt<T>(
        &self,
        call: &str,
        name: &str,
        work: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        work(&self.access_path()?.join(name)).map_err(|error| failed(call, &self.path.join(name), error))
    }

    /// `None` only if there is no such file.
    pub fn metadata(&self, name: &str) -> io::Result<Option<fs::Metadata>> {
        use io::ErrorKind::{NotADirectory, NotFound};
        match self.attempt("stat", name, |path| fs::metadata(path)) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
            found => found.map(Some),
        }
    }

    pub(super) fn own_metadata(&self) -> io::Result<fs::Metadata> {
        let found = self.handle.read().as_ref().map_or_else(|| fs::metadata(&self.path), fs::File::metadata);
        found.map_err(|error| failed("stat", &self.path, error))
    }

    /// The change time of a subdirectory, or `None` if it is unknown.
    pub(crate) fn change_time(&self, name: &str) -> io::Result<Option<ChangeTime>> {
        // A walk through `/proc` takes several times as long.
        #[cfg(unix)]
        if let Some(handle) = &*self.handle.read()
            && let Ok(found) = rustix::fs::statat(handle, name, rustix::fs::AtFlags::empty())
        {
            return Ok(ChangeTime::at(found.st_ctime, found.st_ctime_nsec));
        }
        Ok(self.metadata(name)?.as_ref().and_then(ChangeTime::of))
    }

    /// Opens a file as a `std::fs::File`.
    pub fn open_file(&self, name: &str, access: Access) -> io::Result<fs::File> {
        self.attempt("open", name, |path| {
            let mut options = fs::OpenOptions::new();
            options.read(true).write(access != Access::Read);
            if access != Access::Create {
                return options.open(path);
            }
            match options.clone().create_new(true).open(path) {
                Ok(file) => self.owner.map_or(Ok(()), |owner| owner.give(&file)).map(|()| file),
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => options.create(true).open(path),
                Err(error) => Err(error),
            }
        })
    }

    /// Gives the database's owner the files below this directory that root made without `open`.
    pub(crate) fn restore_owner(&self) -> io::Result<()> {
        let (Some(owner), Some(handle)) = (self.owner, &*self.handle.read()) else { return Ok(()) };
        owner.give_all(handle).map_err(|error| failed("chown below", &self.path, error))
    }

    /// Follows no link, since the owner of the directory can make one.
    pub(crate) fn set_permissions(&self, name: &str, permissions: fs::Permissions) -> io::Result<()> {
        let mut options = fs::OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::custom_flags(
            &mut options,
            rustix::fs::OFlags::NOFOLLOW.bits() as i32,
        );
        self.attempt("chmod", name, |path| options.read(true).open(path)?.set_permissions(permissions))
    }

    /// Lets go of the directory. Nothing may be using a path from [`OsDisk::access_path`].
    pub fn close(&self) {
        *self.handle.write() = None;
    }
}

impl Disk for OsDisk {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(NamedFile {
            file: OsFile(self.open_file(name, access)?),
            writable: access != Access::Read,
            locks: OnceLock::new(),
            path: self.path.join(name),
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.attempt("rename", from, |from| fs::rename(from, from.with_file_name(to)))
    }

    fn sync(&self) -> io::Result<()> {
        self.attempt("sync", "", sync_directory)
    }

    /// Only on Unix does a process survive a mapped page that cannot be read.
    #[cfg(unix)]
    fn scratch_file(&self) -> io::Result<Arc<dyn File>> {
        let file = OsFile(self.attempt("open", "", |path| tempfile::tempfile_in(path))?);
        Ok(Arc::new(NamedFile { file, writable: true, locks: OnceLock::new(), path: self.path.clone() }))
    }
}

/// A file whose errors name the call and the path.
struct NamedFile {
    file: OsFile,
    writable: bool,
    /// redb has range locks for every platform. It gets a duplicate of the descriptor at the first lock.
    locks: OnceLock<FileBackend>,
    path: PathBuf,
}

impl NamedFile {
    fn with_locks<T>(
        &self,
        range: Range<u64>,
        call: impl FnOnce(&FileBackend, Bound<u64>, Bound<u64>) -> Result<T, BackendError>,
    ) -> io::Result<T> {
        let named = |error| failed("lock", &self.path, error);
        let locks = match self.locks.get() {
            Some(locks) => locks,
            None => {
                let duplicate = self.file.0.try_clone().map_err(named)?;
                self.locks.get_or_init(|| FileBackend::new(duplicate))
            }
        };
        call(locks, Bound::Included(range.start), Bound::Excluded(range.end)).map_err(|error| match error {
            BackendError::Io(error) => named(error),
            other => named(io::Error::new(io::ErrorKind::Unsupported, other.to_string())),
        })
    }
}

impl Drop for NamedFile {
    /// Explicitly, because a map of the file, or a child process that is being started, would keep its locks.
    fn drop(&mut self) {
        drop(self.locks.get().map(FileBackend::close));
    }
}

impl File for NamedFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size().map_err(|error| failed("stat", &self.path, error))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.file.read(offset, out).map_err(|error| failed("read", &self.path, error))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.file.write(offset, data).map_err(|error| failed("write", &self.path, error))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.resize(size).map_err(|error| failed("resize", &self.path, error))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync().map_err(|error| failed("sync", &self.path, error))
    }

    fn try_lock(&self, range: Range<u64>, mode: LockMode) -> io::Result<bool> {
        match mode {
            LockMode::Shared => self.with_locks(range, FileBackend::try_lock_shared_range),
            LockMode::Exclusive => self.with_locks(range, FileBackend::try_lock_range),
        }
    }

    fn unlock(&self, range: Range<u64>) -> io::Result<()> {
        self.with_locks(range, FileBackend::unlock_range)
    }

    fn is_locked(&self, range: Range<u64>) -> io::Result<bool> {
        self.with_locks(range, FileBackend::query_lock_range)
    }

    fn map(&self, bytes: u64) -> io::Result<Map> {
        Map::new(&self.file.0, bytes).map_err(|error| failed("map", &self.path, error))
    }

    fn shared_memory(&self) -> io::Result<SharedMemory> {
        SharedMemory::map(&self.file.0, self.writable).map_err(|error| failed("map", &self.path, error))
    }
}

struct OsFile(fs::File);

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    #[cfg(unix)]
    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(&self.0, out, offset)
    }

    #[cfg(unix)]
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(&self.0, data, offset)
    }

    #[cfg(windows)]
    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        use std::os::windows::fs::FileExt;
        let mut done = 0;
        while done < out.len() {
            match self.0.seek_read(&mut out[done..], offset + done as u64)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    #[cfg(windows)]
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        use std::os::windows::fs::FileExt;
        let mut done = 0;
        while done < data.len() {
            match self.0.seek_write(&data[done..], offset + done as u64)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
