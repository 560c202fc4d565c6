//! The engine for heavy writing and small files: fjall's compressed tables behind the write-ahead log and
//! memtables that the btree engine also uses. `docs/internals/lsm.md` has the design.

mod checkpointer;
mod files;
mod guard;
mod merger;
mod monitor;
mod snapshot;
mod tables;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;

use crate::disk::{Access, OsDisk};
use crate::wal::{self, BaseTree, CheckpointProgress, KeyFilter, Opened, Signal, TreeSource, Wal, WalEngine};
use crate::{Durability, Error, Result, Snapshot};
use checkpointer::LsmCheckpointer;
pub use files::on_disk_state;
use merger::Merger;
use monitor::StoreMonitor;
use tables::Tables;

/// The subdirectory that holds all of the engine's files.
pub const DIRECTORY: &str = "lsm";

/// The idle time before a checkpoint. It is long because every few checkpoints cause a merge, however
/// small they are.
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
    monitor: RwLock<Option<StoreMonitor>>,
    wal: Wal<LsmCheckpointer>,
}

impl Lsm {
    /// Opens the database in `directory`, which the caller must keep other processes away from.
    pub fn open(directory: &OsDisk, Options { cache_bytes, create }: Options) -> Result<Self> {
        Self::start(directory, wal::Options { cache_bytes, create, ..wal::Options::default() })
    }

    /// Like [`Lsm::open`], but it takes no commit and leaves the logs and the tables as they are. fjall
    /// still needs the right to write, and removes the files that an interrupted write has left.
    pub fn open_read_only(directory: &OsDisk, cache_bytes: usize) -> Result<Self> {
        let options = wal::Options { cache_bytes, read_only: true, create: false, ..wal::Options::default() };
        Self::start(directory, options)
    }

    fn start(directory: &OsDisk, options: wal::Options) -> Result<Self> {
        let options = wal::Options { idle_delay: IDLE_DELAY, mmap: false, ..options };
        let access = if options.read_only { Access::Read } else { Access::Write };
        let (root, store, logs) = files::open(directory, options.create, access, Tables::create)?;
        let tables = Arc::new(Tables::open(store, options.page_cache_bytes())?);
        let root = Arc::new(root);
        let scratch = Arc::<OsDisk>::downgrade(&root);
        let monitor = RwLock::new(Some(StoreMonitor::new(root, tables.clone())?));
        let applied = logs[0].header()?.applied.max(logs[1].header()?.applied);
        let work = Arc::new(Signal::default());
        let filter = KeyFilter::new(&options, work.clone());
        let merger = match options.read_only {
            true => Merger::default(),
            false => Merger::start(tables.clone(), work.clone(), options.retry_delay)?,
        };
        let trees = Arc::new(TablesAtOpen { tables: Arc::downgrade(&tables), applied });
        let opened = Opened { logs, disk: None, scratch: Some(scratch), trees, work };
        let wal = Wal::start(options, opened, |shared| LsmCheckpointer::new(shared, tables, filter, merger))?;
        Ok(Self { monitor, wal })
    }
}

/// No other process writes the tables, so only recovery asks for them this way.
struct TablesAtOpen {
    tables: Weak<Tables>,
    /// A checkpoint enters the tables whole, and replaying one that is there already does no harm.
    applied: u64,
}

impl TreeSource for TablesAtOpen {
    fn latest(&self) -> Result<(Arc<dyn Snapshot>, CheckpointProgress)> {
        let tables = self.tables.upgrade().ok_or(Error::Closed)?.state()?;
        Ok((Arc::new(tables), CheckpointProgress { applied: self.applied, begun: self.applied }))
    }
}

impl WalEngine for Lsm {
    type Checkpointer = LsmCheckpointer;

    fn wal(&self) -> &Wal<LsmCheckpointer> {
        &self.wal
    }

    fn file_bytes(&self) -> Result<u64> {
        self.monitor.read().as_ref().ok_or(Error::Closed)?.file_bytes()
    }

    fn check_files(&self, durability: Durability) -> Result<()> {
        self.monitor.read().as_ref().ok_or(Error::Closed)?.check(durability)
    }

    fn lost_file(&self) -> Result<Option<String>> {
        self.monitor.read().as_ref().ok_or(Error::Closed)?.fault()
    }

    fn release_files(&self) {
        *self.monitor.write() = None;
    }
}
