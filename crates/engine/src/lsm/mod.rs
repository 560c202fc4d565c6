//! The engine for heavy writing and small files: fjall's compressed tables behind the redo log and
//! memtables that the btree engine also uses. `docs/internals/lsm.md` has the design.

mod files;
mod flusher;
mod guard;
mod merger;
mod presence;
mod snapshot;
mod tables;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use crate::disk::OsDisk;
use crate::logged::{self, Files, FilterKeeper, Logged, Opened, Signal, logged_engine};
use crate::tree::Progress;
use crate::{Durability, Error, Result};
pub use files::remains;
use flusher::Flusher;
use merger::Merger;
use presence::Presence;
use tables::Tables;

/// The subdirectory that holds all of the engine's files.
pub const DIRECTORY: &str = "lsm";

/// Every few checkpoints cost a merge, however small they are, so a pause must be long to earn one.
const IDLE_DELAY: Duration = Duration::from_secs(10);

/// How to open an [`Lsm`].
#[derive(Clone, Debug)]
pub struct Options {
    /// The memory for blocks, filters and memtables. Less than 6 MiB counts as 6 MiB.
    pub cache_bytes: usize,
    /// Make the files if there is no database yet. Otherwise a missing file is damage.
    pub create: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { cache_bytes: 256 << 20, create: true }
    }
}

/// The log-structured engine. Dropping it closes it.
pub struct Lsm {
    /// `None` once closed.
    presence: RwLock<Option<Presence>>,
    logged: Logged<Flusher>,
}

impl Lsm {
    /// Opens the database in `directory`, which the caller must keep other processes away from.
    pub fn open(directory: &Path, options: Options) -> Result<Self> {
        Self::open_on(&OsDisk::new(directory)?, options)
    }

    /// As [`Lsm::open`], in a directory that the caller holds.
    pub fn open_on(directory: &OsDisk, Options { cache_bytes, create }: Options) -> Result<Self> {
        let options = logged::Options { cache_bytes, idle_delay: IDLE_DELAY, ..logged::Options::default() };
        let (root, store, logs) = files::open(directory, create)?;
        let tables = Arc::new(Tables::open(store, options.page_cache_bytes())?);
        let presence = RwLock::new(Some(Presence::new(Arc::new(root), tables.clone())?));
        // A checkpoint enters the tables whole, and replaying one that is there already does no harm.
        let applied = logs[0].applied().max(logs[1].applied());

        let work = Arc::new(Signal::default());
        let mut filter = FilterKeeper::new(&options, work.clone());
        let tree = filter.view(&*tables, tables.bytes())?;
        let merger = Merger::start(tables.clone(), work.clone(), options.retry_delay)?;
        let opened = Opened { logs, progress: Progress { applied, begun: applied }, tree, fault: None, work };
        let logged = Logged::start(options, opened, |shared| Flusher::new(shared, tables, filter, merger))?;
        Ok(Self { presence, logged })
    }
}

impl Files for Lsm {
    fn file_bytes(&self) -> Result<u64> {
        self.presence.read().as_ref().ok_or(Error::Closed)?.file_bytes()
    }

    fn check_files(&self, durability: Durability) -> Result<()> {
        self.presence.read().as_ref().ok_or(Error::Closed)?.check(durability)
    }

    fn lost_file(&self) -> Result<Option<String>> {
        self.presence.read().as_ref().ok_or(Error::Closed)?.fault()
    }

    fn release_files(&self) {
        *self.presence.write() = None;
    }
}

logged_engine!(Lsm);
