//! Notices that open files were removed or replaced. Writes to them would succeed, and be lost.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::OsDisk;
use super::identity::{ChangeTime, Identity, replaced_file_error};

/// Monitors some files of one directory. While the directory's entries stay the same, a check costs one
/// `fstat`.
pub struct FileMonitor {
    disk: Arc<OsDisk>,
    /// A name without an identity only has to exist.
    files: Vec<(&'static str, Option<Identity>)>,
    checked: Mutex<Option<ChangeTime>>,
}

impl FileMonitor {
    /// Watches the files in `held`, which the caller keeps open.
    pub fn new(disk: Arc<OsDisk>, held: &[&'static str]) -> io::Result<Self> {
        let identify = |&name: &&'static str| {
            let found = disk.metadata(name)?.ok_or_else(|| replaced_file_error(&disk.path().join(name)))?;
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

    /// Describes the first file that was removed or replaced.
    pub fn fault(&self) -> io::Result<Option<io::Error>> {
        let mut checked = self.checked.lock();
        let change_time = ChangeTime::of(&self.disk.own_metadata()?);
        if change_time.is_some() && change_time == *checked {
            return Ok(None);
        }
        let settled = change_time.filter(ChangeTime::is_settled);
        if !self.disk.is_accessible()? {
            return Ok(Some(replaced_file_error(self.disk.path())));
        }
        for &(name, identity) in &self.files {
            let found = match self.disk.metadata(name) {
                // A process that has given up its rights still writes to the files that it holds.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => continue,
                found => found?,
            };
            if !found.is_some_and(|found| identity.is_none_or(|identity| identity == Identity::of(&found))) {
                return Ok(Some(replaced_file_error(&self.disk.path().join(name))));
            }
        }
        *checked = settled;
        Ok(None)
    }

    /// Fails if a file was removed or replaced.
    pub fn check(&self) -> io::Result<()> {
        self.fault()?.map_or(Ok(()), Err)
    }
}
