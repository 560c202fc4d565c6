//! The default engine: a redb tree behind a redo log and memtables, so that commits never wait for
//! the tree. `docs/internals/btree.md` has the design, its invariants and the byte layouts.

mod backend;
mod checkpointer;
mod files;
mod overlay;

use std::sync::Arc;

use crate::disk::Disk;
pub use crate::logged::Options;
use crate::logged::{Files, FilterKeeper, Logged, Opened, Signal, logged_engine};
use crate::tree::Tree;
use crate::{Error, Result};
use backend::Backend;
use checkpointer::Checkpointer;
pub use files::{FILES, HELD_FILES, remains};
pub(crate) use files::{TREE, total_size};

/// The default on-disk engine. Dropping it closes it.
pub struct Btree {
    disk: Arc<dyn Disk>,
    logged: Logged<Checkpointer>,
}

impl Btree {
    /// Opens the database on `disk`, which the caller must keep other writers away from.
    ///
    /// After a crash, reads work as soon as this returns. The first commit waits until what was
    /// replayed is in the tree.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let (file, logs) = files::open(&*disk, &options)?;
        let work = Arc::new(Signal::default());
        let backend = Backend::inherit(file.clone(), options.read_only, work.clone())?;
        let tree = Tree::open(backend.clone(), options.page_cache_bytes())?;
        let mut filter = FilterKeeper::new(&options, work.clone());
        let opened = Opened {
            logs,
            progress: tree.progress()?,
            tree: filter.view(&tree, file.size()?)?,
            fault: backend.failure().err(),
            work,
        };
        let keeper = |shared| Checkpointer::new(shared, file, backend, tree, filter);
        Ok(Self { disk, logged: Logged::start(options, opened, keeper)? })
    }

    /// Creates or recovers the database, moves every commit into the tree, and closes it again.
    /// It fails unless the logs end up empty, as [`MultiProcess`](crate::multi_process::MultiProcess)
    /// needs them.
    pub fn settle(disk: Arc<dyn Disk>, options: Options) -> Result<()> {
        if options.read_only {
            return Err(Error::ReadOnly);
        }
        let engine = Self::open(disk, options)?;
        engine.logged.drain()?;
        engine.logged.close()
    }
}

impl Files for Btree {
    fn file_bytes(&self) -> Result<u64> {
        total_size(&*self.disk)
    }
}

logged_engine!(Btree);
