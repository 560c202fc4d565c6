//! Finds, makes and checks the engine's files.
//!
//! A database exists once fjall's directory has its final name. That rename comes last, so a
//! creation that is cut short leaves nothing but files that can be made again.

use std::io::ErrorKind::NotFound;
use std::io::Read;
use std::path::Path;
use std::{fs, io};

use xxhash_rust::xxh3::Xxh3Default;

use super::DIRECTORY;
use crate::disk::{Access, Disk, OsDisk, failed, sync_directory};
use crate::wal::Log;
use crate::wal::files::{self, OnDiskState, create_logs, missing_file_error, open_logs};
use crate::{Error, Result};

pub(super) const STORE: &str = "store";
const NEW_STORE: &str = "store.new";
/// fjall's own settings, and our rows.
pub(super) const KEYSPACES: [&str; 2] = ["keyspaces/0", "keyspaces/1"];
pub(super) const STORE_FILES: [&str; 3] = ["version", "lock", "0.jnl"];

/// Makes an empty fjall database at a path.
type CreateStore = fn(&Path) -> Result<()>;

/// What `directory` shows of a database. It changes nothing.
pub fn on_disk_state(directory: &OsDisk) -> Result<OnDiskState> {
    match directory.metadata(DIRECTORY)? {
        Some(found) if found.is_dir() => files::on_disk_state(&directory.within(DIRECTORY)?, STORE),
        _ => Ok(OnDiskState::Nothing),
    }
}

/// The engine's directory, the store in it once that is fit for fjall to open, and both logs.
pub(super) fn open(
    directory: &OsDisk,
    create: bool,
    access: Access,
    create_store: CreateStore,
) -> Result<(OsDisk, OsDisk, [Log; 2])> {
    if create {
        directory.attempt("mkdir", DIRECTORY, |path| fs::create_dir_all(path))?;
    }
    let root = require_folder(directory, DIRECTORY)?;
    if create {
        if root.metadata(STORE)?.is_none() {
            make(&root, create_store).map_err(|error| with_user_path(&root, error))?;
        }
        // Also for a store that was found: its creation may have stopped just before this.
        root.restore_owner()?;
        root.sync()?;
        directory.sync()?;
    }
    let store = require_folder(&root, STORE)?;
    check_store(store.access_path()?).map_err(|error| with_user_path(&store, error))?;
    let logs = open_logs(&root, access)?;
    Ok((root, store, logs))
}

fn require_folder(parent: &OsDisk, name: &str) -> Result<OsDisk> {
    match parent.metadata(name)? {
        Some(found) if found.is_dir() => Ok(parent.within(name)?),
        _ => Err(missing_file_error(&parent.path().join(name).display().to_string())),
    }
}

fn make(root: &OsDisk, create_store: CreateStore) -> Result<()> {
    create_logs(root, STORE)?;
    unless_missing(root.attempt("remove", NEW_STORE, |path| fs::remove_dir_all(path)))?;
    create_store(&root.access_path()?.join(NEW_STORE))?;
    root.attempt("sync", NEW_STORE, |store| sync_directory(&store.join("keyspaces")))?;
    root.sync()?;
    Ok(root.rename(NEW_STORE, STORE)?)
}

/// Puts the path that the user knows into an error. fjall's errors name either no file or the `/proc`
/// alias.
pub(super) fn with_user_path(disk: &OsDisk, error: Error) -> Error {
    let Ok(alias) = disk.access_path() else { return error };
    let named = |text: String| text.replace(&*alias.to_string_lossy(), &disk.path().to_string_lossy());
    match error {
        Error::Corrupted(fault) => Error::Corrupted(named(fault)),
        Error::Io(cause) | Error::DiskFull(cause) => {
            let cause = io::Error::new(cause.kind(), named(cause.to_string()));
            failed("use the tables in", disk.path(), cause).into()
        }
        other => other,
    }
}

/// Finds the damage that fjall would answer by starting afresh, hiding rows or deleting tables.
pub(super) fn check_store(store: &Path) -> Result<()> {
    for path in STORE_FILES.map(|name| store.join(name)) {
        if !path.try_exists()? {
            return Err(missing_file_error(&path.display().to_string()));
        }
    }
    KEYSPACES.iter().try_for_each(|keyspace| {
        let keyspace = store.join(keyspace);
        let (number, checksum) = current_manifest(&keyspace)?;
        check_file(&keyspace.join(format!("v{number}")), checksum)
    })
}

/// The number and checksum of the file that lists a keyspace's tables.
pub(super) fn current_manifest(keyspace: &Path) -> Result<(u64, u128)> {
    let path = keyspace.join("current");
    let bytes = unless_missing(fs::read(&path))?.unwrap_or_default();
    let fields = bytes.split_first_chunk().and_then(|(number, rest)| Some((number, rest.first_chunk()?)));
    let (number, checksum) = fields.ok_or_else(|| missing_file_error(&path.display().to_string()))?;
    Ok((u64::from_le_bytes(*number), u128::from_le_bytes(*checksum)))
}

pub(super) fn check_file(path: &Path, checksum: u128) -> Result<()> {
    let mut file = unless_missing(fs::File::open(path))?
        .ok_or_else(|| missing_file_error(&path.display().to_string()))?;
    let (mut hasher, mut buffer) = (Xxh3Default::new(), vec![0; 256 << 10]);
    loop {
        match file.read(&mut buffer) {
            Ok(0) if hasher.digest128() == checksum => return Ok(()),
            Ok(0) => return Err(Error::Corrupted(format!("{} fails its checksum", path.display()))),
            Ok(count) => hasher.update(&buffer[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// The total size of the files below `directory`, skipping any that a merge removes meanwhile.
pub(super) fn total_size(directory: &Path) -> io::Result<u64> {
    let size = |entry: fs::DirEntry| match unless_missing(entry.metadata())? {
        Some(metadata) if metadata.is_dir() => total_size(&entry.path()),
        metadata => Ok(metadata.map_or(0, |metadata| metadata.len())),
    };
    unless_missing(fs::read_dir(directory))?.into_iter().flatten().map(|entry| size(entry?)).sum()
}

pub(super) fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
