//! Notices that the engine's files are gone, before a commit is accepted on top of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::files::{STORE, total_size};
use super::tables::Tables;
use crate::disk::{OsDisk, Stamp, Watch, displaced};
use crate::logged::files::LOGS;
use crate::{Durability, Result};

/// The folders of the store that hold files.
const FOLDERS: [&str; 5] = [".", "keyspaces/0", "keyspaces/0/tables", "keyspaces/1", "keyspaces/1/tables"];
/// A look at those folders takes microseconds, as a whole relaxed commit does. So such commits share one.
const RELAXED_INTERVAL: Duration = Duration::from_micros(250);

type Stamps = [Option<Stamp>; FOLDERS.len()];

pub(super) struct Presence {
    root: Watch,
    tables: Arc<Tables>,
    /// When the store was last found whole, and its settled stamps then.
    checked: Mutex<Option<(Instant, Stamps)>>,
}

impl Presence {
    pub fn new(root: Arc<OsDisk>, tables: Arc<Tables>) -> Result<Self> {
        Ok(Self { root: Watch::new(root, &[LOGS[0], LOGS[1], STORE])?, tables, checked: Mutex::default() })
    }

    pub fn check(&self, durability: Durability) -> Result<()> {
        self.root.check()?;
        let (mut checked, now) = (self.checked.lock(), Instant::now());
        if durability == Durability::Relaxed && checked.is_some_and(|(then, _)| now - then < RELAXED_INTERVAL)
        {
            return Ok(());
        }
        let store = self.tables.disk();
        let mut stamps = Stamps::default();
        for (stamp, folder) in stamps.iter_mut().zip(FOLDERS) {
            *stamp = store.stamp(folder)?.filter(Stamp::is_settled);
        }
        let is_unchanged = !stamps.contains(&None) && checked.is_some_and(|(_, known)| known == stamps);
        if !is_unchanged && let Some(name) = self.tables.missing_file()? {
            return Err(displaced(&store.path().join(name)).into());
        }
        *checked = Some((now, stamps));
        Ok(())
    }

    pub fn fault(&self) -> Result<Option<String>> {
        Ok(self.root.fault()?.map(|fault| fault.to_string()))
    }

    pub fn file_bytes(&self) -> Result<u64> {
        Ok(self.root.disk().attempt("list", "", total_size)?)
    }
}
