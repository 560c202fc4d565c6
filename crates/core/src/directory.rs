//! A database's directory: the marker that says what it holds, and the lock that says who uses it.
//!
//! The marker is written last, so its presence means that the engine's files were once whole and
//! that missing ones are damage.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use same_file::Handle;
use serde::{Deserialize, Serialize};

use crate::engines::{self, EngineKind};
use crate::{Error, Result};

const FORMAT: u64 = 1;

const MARKER: &str = "cairnkv.json";
const MARKER_DRAFT: &str = "cairnkv.json.new";
const LOCK: &str = "cairnkv.lock";
/// Apart from the lock, because Windows lets nobody read a locked file.
const HOLDER: &str = "cairnkv.pid";
/// What file systems and tools leave in a directory that its owner thinks of as empty.
const LITTER: &[&str] =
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
}

/// How a lock is held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    Shared,
    Alone,
    /// Alone, and without a change to any file.
    AloneToRead,
}

pub struct Directory {
    pub path: PathBuf,
}

/// The lock file, which also tells directories apart by whatever path they were reached.
pub struct Lock {
    identity: Handle,
    /// Set once this process has said that it is the holder.
    holder_file: Option<PathBuf>,
}

impl Directory {
    pub fn at(path: &Path) -> Result<Self> {
        let invalid =
            |error| Error::InvalidPath { path: path.into(), problem: format!("is not a path ({error})") };
        Ok(Self { path: std::path::absolute(path).map_err(invalid)? })
    }

    /// Reads the marker, if there is one. Refuses a path that holds something other than a database.
    pub fn inspect(&self) -> Result<Option<Marker>> {
        let names = match fs::read_dir(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            names => names
                .and_then(|names| names.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()),
        };
        let names = names.map_err(|error| self.explain(error))?;
        match fs::read(self.path.join(MARKER)) {
            Ok(json) => return self.parse_marker(&json).map(Some),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(self.explain(error)),
        }
        match names.iter().find(|name| !own_files().chain(LITTER.iter().copied()).any(|known| *name == known))
        {
            Some(stranger) => Err(self.invalid(format!(
                "holds {stranger:?} and is not a cairnkv database; choose an empty or a new directory"
            ))),
            None => Ok(None),
        }
    }

    fn parse_marker(&self, json: &[u8]) -> Result<Marker> {
        let damaged = || Error::corrupted(format!("{:?} is not a marker file", self.path.join(MARKER)));
        let newer = |found| Error::UnsupportedFormat { path: self.path.clone(), found };
        let fields: serde_json::Value = serde_json::from_slice(json).map_err(|_| damaged())?;
        match (fields["format"].as_u64(), fields["engine"].as_str()) {
            (Some(format), _) if format > FORMAT => {
                Err(newer(format!("format {format}, where this one reads {FORMAT}")))
            }
            (Some(FORMAT), Some("memory" | "postgres")) => Err(damaged()),
            (Some(FORMAT), Some(engine)) => {
                Marker::deserialize(&fields).map_err(|_| newer(format!("engine {engine:?}")))
            }
            _ => Err(damaged()),
        }
    }

    /// Makes the directory and its parents, durably.
    pub fn create(&self) -> Result<()> {
        let missing: Vec<_> = self.path.ancestors().take_while(|path| !path.exists()).collect();
        fs::create_dir_all(&self.path).map_err(|error| self.explain(error))?;
        Ok(missing.iter().filter_map(|path| path.parent()).try_for_each(sync_directory)?)
    }

    pub fn write_marker(&self, marker: Marker) -> Result<()> {
        let mut draft = File::create(self.path.join(MARKER_DRAFT))?;
        let json = serde_json::to_string_pretty(&marker).map_err(io::Error::other)?;
        draft.write_all((json + "\n").as_bytes())?;
        draft.sync_all()?;
        fs::rename(self.path.join(MARKER_DRAFT), self.path.join(MARKER))?;
        Ok(sync_directory(&self.path)?)
    }

    /// Opens the lock file without locking it. A reader makes none, and so may find none.
    pub fn lock_file(&self, read_only: bool) -> Result<Option<Lock>> {
        let opened =
            OpenOptions::new().read(true).write(!read_only).create(!read_only).open(self.path.join(LOCK));
        match opened.and_then(Handle::from_file) {
            Ok(identity) => Ok(Some(Lock { identity, holder_file: None })),
            Err(error) if read_only && error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(self.explain(error)),
        }
    }

    /// Lets go of the lock if it is held, and takes it as `hold` says if nobody is in the way.
    pub fn try_lock(&self, lock: &mut Lock, hold: Hold) -> Result<bool> {
        lock.let_go();
        let file = lock.identity.as_file();
        match if hold == Hold::Shared { file.try_lock_shared() } else { file.try_lock() } {
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => return Err(self.explain(error)),
            Ok(()) => {}
        }
        // A lock on a file that `destroy` has since removed keeps nobody out.
        if !Handle::from_path(self.path.join(LOCK)).is_ok_and(|current| current == lock.identity) {
            return Ok(false);
        }
        // It only improves a message, so a full disk must not keep the database shut.
        if hold == Hold::Alone && fs::write(self.path.join(HOLDER), std::process::id().to_string()).is_ok() {
            lock.holder_file = Some(self.path.join(HOLDER));
        }
        Ok(true)
    }

    pub fn locked(&self, remedy: &'static str) -> Error {
        let id = fs::read_to_string(self.path.join(HOLDER)).ok().and_then(|text| text.parse::<u32>().ok());
        let holder = match id {
            Some(id) if id == std::process::id() => format!("this process ({id})"),
            Some(id) => format!("process {id}"),
            None => "read-only or multiProcess handles".into(),
        };
        Error::Locked { path: self.path.clone(), holder, remedy }
    }

    /// Removes our files, and the directory if that empties it.
    pub fn remove(&self, held: Lock) -> Result<()> {
        for name in own_files() {
            let path = self.path.join(name);
            match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(self.explain(error)),
                _ => {}
            }
        }
        drop(held);
        // It fails when something else is in there, which is as it should be.
        drop(fs::remove_dir(&self.path));
        Ok(())
    }

    fn invalid(&self, problem: String) -> Error {
        Error::InvalidPath { path: self.path.clone(), problem }
    }

    fn explain(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::NotADirectory | ErrorKind::AlreadyExists => {
                self.invalid("is a file, or lies below one; a database is a directory".into())
            }
            ErrorKind::InvalidInput | ErrorKind::InvalidFilename => {
                self.invalid(format!("is not a path ({error})"))
            }
            kind => io::Error::new(kind, format!("{:?}: {error}", self.path)).into(),
        }
    }
}

impl PartialEq for Lock {
    fn eq(&self, other: &Self) -> bool {
        self.identity == other.identity
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.let_go();
    }
}

impl Lock {
    fn let_go(&mut self) {
        if let Some(path) = self.holder_file.take() {
            drop(fs::remove_file(path));
        }
        // Explicitly, because a child process that is being started shares the file for a moment.
        drop(self.identity.as_file().unlock());
    }
}

/// In the order of removal. The marker goes after the data, so that a `destroy` that is cut short
/// leaves something that is refused, not a database with parts missing.
fn own_files() -> impl Iterator<Item = &'static str> {
    engines::entries().chain([MARKER_DRAFT, MARKER, HOLDER, LOCK])
}

/// Makes the names in a directory durable. Windows does that by itself, and offers no such call.
fn sync_directory(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
