//! Notices that the engine's files are gone, before a commit is accepted on top of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::files::{STORE, total_size};
use super::tables::Tables;
use crate::disk::{ChangeTime, FileMonitor, OsDisk, replaced_file_error};
use crate::wal::files::LOGS;
use crate::{Durability, Result};

/// The folders of the store that hold files.
const FOLDERS: [&str; 5] = [".", "keyspaces/0", "keyspaces/0/tables", "keyspaces/1", "keyspaces/1/tables"];
/// Checking those folders takes about as long as a whole relaxed commit, so relaxed commits within this
/// interval share one check.
const RELAXED_INTERVAL: Duration = Duration::from_micros(250);

type ChangeTimes = [Option<ChangeTime>; FOLDERS.len()];

pub(super) struct StoreMonitor {
    root: FileMonitor,
    tables: Arc<Tables>,
    /// When the store was last found complete, and the change times of its folders then.
    checked: Mutex<Option<(Instant, ChangeTimes)>>,
}

impl StoreMonitor {
    pub fn new(root: Arc<OsDisk>, tables: Arc<Tables>) -> Result<Self> {
        Ok(Self {
            root: FileMonitor::new(root, &[LOGS[0], LOGS[1], STORE])?,
            tables,
            checked: Mutex::default(),
        })
    }

    pub fn check(&self, durability: Durability) -> Result<()> {
        self.root.check()?;
        let (mut checked, now) = (self.checked.lock(), Instant::now());
        if durability == Durability::Relaxed && checked.is_some_and(|(then, _)| now - then < RELAXED_INTERVAL)
        {
            return Ok(());
        }
        let store = self.tables.disk();
        let mut change_times = ChangeTimes::default();
        for (change_time, folder) in change_times.iter_mut().zip(FOLDERS) {
            *change_time = store.change_time(folder)?.filter(ChangeTime::is_settled);
        }
        let is_unchanged =
            !change_times.contains(&None) && checked.is_some_and(|(_, known)| known == change_times);
        if !is_unchanged && let Some(name) = self.tables.missing_file()? {
            return Err(replaced_file_error(&store.path().join(name)).into());
        }
        *checked = Some((now, change_times));
        Ok(())
    }

    pub fn fault(&self) -> Result<Option<String>> {
        Ok(self.root.fault()?.map(|fault| fault.to_string()))
    }

    pub fn file_bytes(&self) -> Result<u64> {
        Ok(self.root.disk().attempt("list", "", total_size)?)
    }
}
