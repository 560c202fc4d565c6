//! Finds, makes and checks the engine's files.
//!
//! A database exists once fjall's directory has its final name. That rename comes last, so a
//! creation that is cut short leaves nothing but files that can be made again.

use std::io::ErrorKind::NotFound;
use std::io::Read;
use std::path::Path;
use std::{fs, io};

use xxhash_rust::xxh3::Xxh3Default;

use super::tables::Tables;
use crate::disk::{Access, Disk, OsDisk};
use crate::logged::Log;
use crate::logged::files::{absent, create_logs, open_logs};
use crate::{Error, Result};

pub(super) const STORE: &str = "store";
const NEW_STORE: &str = "store.new";
/// fjall's own settings, and our rows.
const KEYSPACES: [&str; 2] = ["keyspaces/0", "keyspaces/1"];

/// Both logs, once the store beside them is fit for fjall to open.
pub(super) fn open(root: &Path, create: bool) -> Result<[Log; 2]> {
    let (disk, store) = (OsDisk::new(root), root.join(STORE));
    if create {
        if !store.try_exists()? {
            make(root)?;
        }
        // Also for a store that was found: its creation may have stopped just before this.
        root.ancestors().take(2).try_for_each(|directory| OsDisk::new(directory).sync())?;
    }
    check_store(&store)?;
    open_logs(&disk, Access::Write)
}

fn make(root: &Path) -> Result<()> {
    let (disk, store) = (OsDisk::new(root), root.join(NEW_STORE));
    fs::create_dir_all(root)?;
    create_logs(&disk, STORE)?;
    unless_missing(fs::remove_dir_all(&store))?;
    Tables::create(&store)?;
    OsDisk::new(&store.join("keyspaces")).sync()?;
    disk.sync()?;
    Ok(disk.rename(NEW_STORE, STORE)?)
}

/// Finds the damage that fjall would answer by starting afresh, hiding rows or deleting tables.
pub(super) fn check_store(store: &Path) -> Result<()> {
    for path in ["version", "lock", "0.jnl"].map(|name| store.join(name)) {
        if !path.try_exists()? {
            return Err(absent(&path.display().to_string()));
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
    let (number, checksum) = fields.ok_or_else(|| absent(&path.display().to_string()))?;
    Ok((u64::from_le_bytes(*number), u128::from_le_bytes(*checksum)))
}

pub(super) fn check_file(path: &Path, checksum: u128) -> Result<()> {
    let mut file =
        unless_missing(fs::File::open(path))?.ok_or_else(|| absent(&path.display().to_string()))?;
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

/// Merges remove files meanwhile.
pub(super) fn total_size(directory: &Path) -> io::Result<u64> {
    let size = |entry: fs::DirEntry| match unless_missing(entry.metadata())? {
        Some(metadata) if metadata.is_dir() => total_size(&entry.path()),
        metadata => Ok(metadata.map_or(0, |metadata| metadata.len())),
    };
    fs::read_dir(directory)?.map(|entry| size(entry?)).sum()
}

pub(super) fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
