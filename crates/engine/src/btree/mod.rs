//! The default engine: a redb tree behind a write-ahead log and memtables, so that commits never wait for
//! the tree. `docs/internals/btree.md` has the design, its invariants and the byte layouts.

mod checkpointer;
mod files;

use std::sync::Arc;

use crate::disk::Disk;
use crate::tree::{Tree, TreeFile};
pub use crate::wal::Options;
use crate::wal::{KeyFilter, Opened, Signal, Wal, WalEngine};
use crate::{Error, Result};
use checkpointer::BtreeCheckpointer;
pub(crate) use files::total_size;
pub use files::{FILES, HELD_FILES, TREE, on_disk_state};

/// The default on-disk engine. Dropping it closes it.
pub struct Btree {
    disk: Arc<dyn Disk>,
    wal: Wal<BtreeCheckpointer>,
}

impl Btree {
    /// Opens the database on `disk`, which the caller must keep other writers away from.
    ///
    /// After a crash, reads work as soon as this returns. The first commit waits until what was
    /// replayed is in the tree.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let (file, logs) = files::open(&*disk, &options)?;
        let work = Arc::new(Signal::default());
        let tree_file = TreeFile::new(file.clone(), options.mmap, options.page_cache_bytes())?;
        // Reads work even if the tree cannot be written.
        let (tree, fault) = match (!options.read_only)
            .then(|| Tree::open(&tree_file, options.writer_cache_bytes()))
            .transpose()
        {
            Ok(tree) => (tree, None),
            Err(error) => (None, Some(error)),
        };
        let mut filter = KeyFilter::new(&options, work.clone());
        let progress = tree_file.snapshot()?.progress();
        let opened = Opened { logs, progress, tree: filter.view(&tree_file, file.size()?)?, fault, work };
        let checkpointer = |shared| BtreeCheckpointer::new(shared, file, tree_file, tree, filter);
        Ok(Self { disk, wal: Wal::start(options, opened, checkpointer)? })
    }

    /// Creates or recovers the database, moves every commit into the tree, and closes it again.
    /// It fails unless the logs end up empty, as [`MultiProcess`](crate::multi_process::MultiProcess)
    /// needs them.
    pub fn checkpoint_and_close(disk: Arc<dyn Disk>, options: Options) -> Result<()> {
        if options.read_only {
            return Err(Error::ReadOnly);
        }
        let engine = Self::open(disk, options)?;
        engine.wal.checkpoint_all()?;
        engine.wal.close()
    }
}

impl WalEngine for Btree {
    type Checkpointer = BtreeCheckpointer;

    fn wal(&self) -> &Wal<BtreeCheckpointer> {
        &self.wal
    }

    fn file_bytes(&self) -> Result<u64> {
        total_size(&*self.disk)
    }
}
