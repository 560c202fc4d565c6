//! Finds and makes the log files.

use std::io::ErrorKind::NotFound;
use std::sync::Arc;

use super::Log;
use crate::disk::{Access, Disk, File, OsDisk};
use crate::{Error, Result};

/// Holds the shared header. Nothing in it needs to survive.
pub const SHARED_HEADER: &str = "redo.shm";
pub(crate) const LOGS: [&str; 2] = ["redo-0.log", "redo-1.log"];

/// The file, unless it is missing or empty.
pub(crate) fn find(disk: &dyn Disk, name: &str, access: Access) -> Result<Option<Arc<dyn File>>> {
    match disk.open(name, access) {
        Ok(file) => Ok((file.size()? > 0).then_some(file)),
        Err(error) if error.kind() == NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub(crate) fn missing_file_error(name: &str) -> Error {
    Error::Corrupted(format!("{name} is missing or empty"))
}

pub(crate) fn require(disk: &dyn Disk, name: &str, access: Access) -> Result<Arc<dyn File>> {
    find(disk, name, access)?.ok_or_else(|| missing_file_error(name))
}

pub(crate) fn open_logs(disk: &dyn Disk, access: Access) -> Result<[Log; 2]> {
    let open = |name| require(disk, name, access).map(|file| Log::new(name, file));
    Ok([open(LOGS[0])?, open(LOGS[1])?])
}

/// Whether a log shows that the database ever took a commit.
pub(crate) fn was_used(disk: &dyn Disk) -> Result<bool> {
    for name in LOGS {
        match find(disk, name, Access::Read)?.map(|file| Log::new(name, file).was_used()) {
            None | Some(Ok(false) | Err(Error::Corrupted(_))) => {}
            Some(outcome) => return outcome,
        }
    }
    Ok(false)
}

/// How far a directory's files show a database to have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDiskState {
    /// There is no database, though an interrupted creation may have left files.
    Nothing,
    /// It was created. Its logs show no commit, but the tree may hold some.
    Created,
    /// It has taken commits.
    Used,
}

pub(crate) fn on_disk_state(disk: &OsDisk, tree: &str) -> Result<OnDiskState> {
    if was_used(disk)? {
        return Ok(OnDiskState::Used);
    }
    Ok(if disk.metadata(tree)?.is_some() { OnDiskState::Created } else { OnDiskState::Nothing })
}

/// Makes empty logs for a tree that is not there, unless an old log shows that it was lost.
pub(crate) fn create_logs(disk: &dyn Disk, tree: &str) -> Result<()> {
    if was_used(disk)? {
        return Err(missing_file_error(tree));
    }
    LOGS.iter().try_for_each(|name| Log::create(name, disk.open(name, Access::Create)?))
}
