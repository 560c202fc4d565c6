//! Finds and makes the engine's files.
//!
//! A database exists once its tree has its final name. That rename comes last, so a creation that
//! is cut short leaves nothing but files that can be made again.

use std::sync::Arc;

use super::Options;
use crate::Result;
use crate::disk::{Access, Disk, File, OsDisk};
use crate::tree::Tree;
use crate::wal::Log;
use crate::wal::files::{self, LOGS, OnDiskState, SHARED_HEADER, create_logs, find, open_logs, require};

/// The tree's file.
pub const TREE: &str = "tree.redb";
const NEW_TREE: &str = "tree.new";

/// The name of every file that the engine may make.
pub const FILES: &[&str] = &[TREE, NEW_TREE, LOGS[0], LOGS[1], SHARED_HEADER];

/// The files that an open database must have.
pub const HELD_FILES: &[&str] = &[TREE, LOGS[0], LOGS[1]];

/// What `disk` shows of a database. It changes nothing.
pub fn on_disk_state(disk: &OsDisk) -> Result<OnDiskState> {
    files::on_disk_state(disk, TREE)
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
    Ok((require(disk, TREE, access)?, open_logs(disk, access)?))
}

fn create(disk: &dyn Disk) -> Result<()> {
    create_logs(disk, TREE)?;
    let file = disk.open(NEW_TREE, Access::Create)?;
    file.resize(0)?;
    Tree::create(file)?;
    disk.sync()?;
    Ok(disk.rename(NEW_TREE, TREE)?)
}

pub(super) fn total_size(disk: &dyn Disk) -> Result<u64> {
    FILES.iter().map(|name| find(disk, name, Access::Read)?.map_or(Ok(0), |file| Ok(file.size()?))).sum()
}
