//! Finds and makes the engine's files.
//!
//! A database exists once its tree has its final name. That rename comes last, so a creation that
//! is cut short leaves nothing but files that can be made again.

use std::io::ErrorKind::NotFound;
use std::sync::Arc;

use super::Options;
use super::backend::Backend;
use super::log::Log;
use crate::disk::{Access, Disk, File};
use crate::tree::Tree;
use crate::{Error, Result};

pub(crate) const TREE: &str = "tree.redb";
const NEW_TREE: &str = "tree.new";
const LOGS: [&str; 2] = ["redo-0.log", "redo-1.log"];

/// The name of every file that the engine may make.
pub const FILES: &[&str] = &[TREE, NEW_TREE, LOGS[0], LOGS[1]];

/// The file, unless it is missing or empty.
fn find(disk: &dyn Disk, name: &str, access: Access) -> Result<Option<Arc<dyn File>>> {
    match disk.open(name, access) {
        Ok(file) => Ok((file.size()? > 0).then_some(file)),
        Err(error) if error.kind() == NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

fn absent(name: &str) -> Error {
    Error::Corrupted(format!("{name} is missing or empty"))
}

/// The tree's file and both logs.
pub(super) fn open(disk: &dyn Disk, options: &Options) -> Result<(Arc<dyn File>, [Log; 2])> {
    let access = if options.read_only { Access::Read } else { Access::Write };
    if options.create && !options.read_only {
        if find(disk, TREE, access)?.is_none() {
            create(disk)?;
        }
        // Also for a tree that was found: its creation may have stopped just before this.
        disk.sync()?;
    }
    let require = |name| find(disk, name, access)?.ok_or_else(|| absent(name));
    Ok((require(TREE)?, [Log::open(LOGS[0], require(LOGS[0])?)?, Log::open(LOGS[1], require(LOGS[1])?)?]))
}

fn create(disk: &dyn Disk) -> Result<()> {
    for name in LOGS {
        match find(disk, name, Access::Read)?.map(|file| Log::open(name, file)?.was_used()) {
            Some(Ok(true)) => return Err(absent(TREE)),
            None | Some(Ok(false) | Err(Error::Corrupted(_))) => {}
            Some(Err(error)) => return Err(error),
        }
    }
    for name in LOGS {
        Log::create(name, disk.open(name, Access::Create)?)?;
    }
    let file = disk.open(NEW_TREE, Access::Create)?;
    file.resize(0)?;
    let backend = Backend::new(file, false, Arc::default())?;
    Tree::create(backend.clone(), 1 << 20)?.close()?;
    backend.failure()?;
    disk.sync()?;
    Ok(disk.rename(NEW_TREE, TREE)?)
}

pub(crate) fn total_size(disk: &dyn Disk) -> Result<u64> {
    FILES.iter().map(|name| find(disk, name, Access::Read)?.map_or(Ok(0), |file| Ok(file.size()?))).sum()
}
