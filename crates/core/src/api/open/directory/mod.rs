//! A database's directory: the marker that says what it holds, and the lock that says who uses it.
//!
//! The marker is written last, so its presence means that the engine's files were once whole and
//! that missing ones are damage. The target of a restore has `cairnkv.unfinished` until then.

mod lock;

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cairnkv_engine::OnDiskState;
use cairnkv_engine::disk::{Access, Disk, OsDisk, failed, sync_directory};
use serde::{Deserialize, Serialize};

pub use self::lock::{Lock, LockMode};
use super::engines;
use crate::options::{EngineKind, Options};
use crate::{Error, Result};

const FORMAT: u64 = 2;

pub const MARKER: &str = "cairnkv.json";
const MARKER_DRAFT: &str = "cairnkv.json.new";
const UNFINISHED: &str = "cairnkv.unfinished";
pub const LOCK: &str = "cairnkv.lock";
/// Readers of a `btree` lock this one, which only `destroy` needs alone.
pub const READERS_LOCK: &str = "cairnkv.readers";
/// A file of its own, because Windows lets nobody read a locked file.
const PID_FILE: &str = "cairnkv.pid";
/// What file systems and tools leave in a directory that its owner thinks of as empty.
const IGNORED_FILES: &[&str] =
    &["lost+found", ".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".keep", ".gitignore"];

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Marker {
    format: u64,
    pub engine: EngineKind,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub multi_process: bool,
}

impl Marker {
    pub fn new(engine: EngineKind, multi_process: bool) -> Self {
        Self { format: FORMAT, engine, multi_process }
    }

    pub fn is_current_format(self) -> bool {
        self.format == FORMAT
    }
}

/// The directory that was found at a path. It stays that one, whatever becomes of the path.
#[derive(Clone)]
pub struct Directory {
    /// As it was given, for messages.
    pub path: PathBuf,
    pub disk: Arc<OsDisk>,
}

impl Directory {
    /// `None` when nothing is at `path`, which is absolute.
    pub fn find(path: &Path) -> Result<Option<Self>> {
        // A service's files may lie in a directory of root's.
        let models = [MARKER].into_iter().chain(engines::entries());
        match OsDisk::new(path).and_then(|disk| disk.owned_like(models)) {
            Ok(disk) => Ok(Some(Self { path: path.into(), disk: Arc::new(disk) })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(explain(path, error)),
        }
    }

    /// Makes the directory and its parents, durably. For a restore it never shows empty, which
    /// would pass for a new database.
    pub fn create(path: &Path, restoring: bool) -> Result<()> {
        let is_missing = |path: &&Path| matches!(path.try_exists(), Ok(false));
        let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
        let made = match staging_of(path).filter(|_| restoring) {
            Some(staging) => create_unfinished(&staging, path),
            None => fs::create_dir_all(path),
        };
        made.map_err(|error| explain(path, failed("mkdir", path, error)))?;
        for parent in missing.iter().filter_map(|path| path.parent()) {
            sync_directory(parent).map_err(|error| failed("sync", parent, error))?;
        }
        Ok(())
    }

    pub fn has(&self, name: &str) -> io::Result<bool> {
        Ok(self.disk.metadata(name)?.is_some())
    }

    pub fn is_unfinished(&self) -> io::Result<bool> {
        self.has(UNFINISHED)
    }

    /// Reads the marker, if there is one. Refuses a path that holds something other than a database.
    pub fn inspect(&self) -> Result<Option<Marker>> {
        let list = |path: &Path| fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect();
        let names: Vec<OsString> = match self.disk.attempt("list", "", list) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            names => names.map_err(|error| self.explain(error))?,
        };
        match self.disk.attempt("read", MARKER, |path| fs::read(path)) {
            Ok(json) => return self.parse_marker(&json).map(Some),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(self.explain(error)),
        }
        match names
            .iter()
            .find(|name| !own_files().chain(IGNORED_FILES.iter().copied()).any(|known| *name == known))
        {
            Some(_) if self.has(LOCK)? && !engines::on_disk_state(&self.disk)?.is_empty() => {
                Err(self.lost_marker("put it back, or move the files that are not the database's away"))
            }
            Some(unknown) => Err(invalid(
                &self.path,
                format!(
                    "holds {unknown:?} and is not a cairnkv database; choose an empty or a new directory"
                ),
            )),
            None => Ok(None),
        }
    }

    /// For a directory without a marker, the engine whose database is in it. `None` if it is a new one.
    pub fn unmarked_engine(&self, options: &Options) -> Result<Option<EngineKind>> {
        if !options.restoring && self.is_unfinished()? {
            return Err(Error::Unfinished);
        }
        let mut found = engines::on_disk_state(&self.disk)?;
        // A creation that was cut short need not be finished with the same engine.
        if self.has(MARKER_DRAFT)? && (options.engine.is_some() || options.read_only || found.len() > 1) {
            found.retain(|&(_, on_disk_state)| on_disk_state == OnDiskState::Used);
        }
        match found[..] {
            [] => Ok(None),
            [_] if options.read_only => {
                Err(self.lost_marker("open it once without readOnly to write that again"))
            }
            [(kind, _)] if options.engine.is_none_or(|asked| asked == kind) => Ok(Some(kind)),
            [_] => Err(self.lost_marker("it has another engine, so leave that option out")),
            _ => Err(self.lost_marker("it holds the files of two engines, so put that back")),
        }
    }

    fn lost_marker(&self, remedy: &str) -> Error {
        Error::corrupted(format!("{:?} has lost {MARKER} ({remedy})", self.path))
    }

    fn parse_marker(&self, json: &[u8]) -> Result<Marker> {
        let damaged = || Error::corrupted(format!("{:?} is not a marker file", self.path.join(MARKER)));
        let newer = |found| Error::UnsupportedFormat { path: self.path.clone(), found };
        let fields: serde_json::Value = serde_json::from_slice(json).map_err(|_| damaged())?;
        match (fields["format"].as_u64(), fields["engine"].as_str()) {
            (Some(format), _) if format > FORMAT => {
                Err(newer(format!("format {format}, where this one reads up to {FORMAT}")))
            }
            (Some(1..), Some("memory" | "postgres")) => Err(damaged()),
            (Some(1..), Some(engine)) => {
                Marker::deserialize(&fields).map_err(|_| newer(format!("engine {engine:?}")))
            }
            _ => Err(damaged()),
        }
    }

    /// Says that what follows is a creation, until the marker is written.
    pub fn begin_creation(&self) -> Result<()> {
        Ok(self.disk.open_file(MARKER_DRAFT, Access::Create).map(drop)?)
    }

    /// Has `open` refuse the directory until the marker is written.
    pub fn mark_unfinished(&self) -> Result<()> {
        self.disk.open_file(UNFINISHED, Access::Create).map_err(|error| self.explain(error))?;
        Ok(self.disk.sync()?)
    }

    pub fn write_marker(&self, marker: Marker) -> io::Result<()> {
        let json = serde_json::to_string_pretty(&marker).map_err(io::Error::other)? + "\n";
        let old = self.disk.metadata(MARKER)?;
        let mut draft = create_anew(&self.disk, MARKER_DRAFT)?;
        self.disk.attempt("write", MARKER_DRAFT, |_| {
            if let Some(old) = old {
                // Not every file system keeps permissions.
                drop(draft.set_permissions(old.permissions()));
            }
            draft.write_all(json.as_bytes())?;
            draft.sync_all()
        })?;
        // The names of the engine's files must be durable before this one is.
        self.disk.sync()?;
        self.disk.rename(MARKER_DRAFT, MARKER)?;
        self.disk.sync()?;
        remove_entry(&self.disk, UNFINISHED)
    }

    /// Removes our files, and the directory if that empties it.
    pub fn remove(&self, held: Lock) -> Result<()> {
        for name in own_files() {
            // After a power cut, the marker must not be gone while some of the data is left.
            if name == MARKER_DRAFT {
                self.disk.sync()?;
            }
            remove_entry(&self.disk, name).map_err(|error| self.explain(error))?;
        }
        drop(held);
        // It fails when something else is in there, which is as it should be.
        drop(fs::remove_dir(&self.path));
        Ok(())
    }

    /// Removes what a restore to `path` has left beside it, if it was killed at its very start.
    pub fn remove_staging(path: &Path) {
        if let Some(staging) = staging_of(path) {
            drop(fs::remove_file(staging.join(UNFINISHED)));
            drop(fs::remove_dir(staging));
        }
    }

    fn explain(&self, error: io::Error) -> Error {
        explain(&self.path, error)
    }
}

pub fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|error| invalid(path, format!("is not a path ({error})")))
}

fn invalid(path: &Path, problem: String) -> Error {
    Error::InvalidPath { path: path.into(), problem }
}

fn explain(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::NotADirectory | ErrorKind::AlreadyExists => {
            invalid(path, "is a file, or lies below one; a database is a directory".into())
        }
        ErrorKind::InvalidInput | ErrorKind::InvalidFilename => {
            invalid(path, format!("is not a path ({error})"))
        }
        _ => error.into(),
    }
}

/// Where the target of a restore is made. A hash, since the target's name may be as long as any.
fn staging_of(path: &Path) -> Option<PathBuf> {
    let hash = xxhash_rust::xxh3::xxh3_64(path.file_name()?.as_encoded_bytes());
    Some(path.with_file_name(format!(".cairnkv-{hash:016x}.new")))
}

fn create_unfinished(staging: &Path, path: &Path) -> io::Result<()> {
    let made = fs::create_dir_all(staging)
        .and_then(|()| {
            fs::OpenOptions::new().append(true).create(true).open(staging.join(UNFINISHED)).map(drop)
        })
        .and_then(|()| sync_directory(staging))
        .and_then(|()| fs::rename(staging, path));
    made.or_else(|error| {
        Directory::remove_staging(path);
        // Somebody else was quicker, and the lock settles who goes on.
        if path.is_dir() { Ok(()) } else { Err(error) }
    })
}

/// An old file of that name may be another user's, or a link.
fn create_anew(disk: &OsDisk, name: &str) -> io::Result<fs::File> {
    remove_entry(disk, name)?;
    disk.open_file(name, Access::Create)
}

fn remove_entry(disk: &OsDisk, name: &str) -> io::Result<()> {
    let remove = |path: &Path| if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    match disk.attempt("remove", name, remove) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// In the order of removal. The marker goes after the data, so that a `destroy` that is cut short
/// leaves something that is refused, not a database with parts missing.
fn own_files() -> impl Iterator<Item = &'static str> {
    engines::entries().chain([MARKER_DRAFT, MARKER, UNFINISHED, PID_FILE, READERS_LOCK, LOCK])
}
