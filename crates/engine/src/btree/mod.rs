//! The default engine: a redb tree behind a write-ahead log and memtables, so that commits never wait for
//! the tree. `docs/internals/btree.md` has the design, its invariants and the byte layouts.

mod checkpointer;
mod files;

use std::sync::Arc;

use crate::disk::Disk;
use crate::tree::TreeFile;
pub use crate::wal::Options;
pub use crate::wal::files::SHARED_HEADER;
use crate::wal::{CheckpointProgress, KeyFilter, Opened, Signal, TreeSource, Wal, WalEngine};
use crate::{Result, Snapshot};
use checkpointer::BtreeCheckpointer;
pub use files::{FILES, HELD_FILES, TREE, on_disk_state};

/// The default on-disk engine. Dropping it closes it.
pub struct Btree {
    disk: Arc<dyn Disk>,
    wal: Wal<BtreeCheckpointer>,
}

impl Btree {
    /// Opens the database on `disk`. The caller must keep other writers away, unless all of them set
    /// `multi_process`, and must not let two create it at once.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let (file, logs) = files::open(&*disk, &options)?;
        let work = Arc::new(Signal::default());
        let tree_file = TreeFile::new(file.clone(), options.mmap, options.page_cache_bytes())?;
        let filter = KeyFilter::new(&options, work.clone());
        let (scratch, trees) = (options.mmap.then(|| Arc::downgrade(&disk)), Arc::new(tree_file.clone()));
        let opened = Opened { logs, disk: Some(disk.clone()), scratch, trees, work };
        let checkpointer = |shared| BtreeCheckpointer::new(shared, file, tree_file, filter);
        Ok(Self { disk, wal: Wal::start(options, opened, checkpointer)? })
    }
}

impl TreeSource for TreeFile {
    fn latest(&self) -> Result<(Arc<dyn Snapshot>, CheckpointProgress)> {
        let tree = self.snapshot()?;
        let progress = tree.progress();
        Ok((Arc::new(tree), progress))
    }
}

impl WalEngine for Btree {
    type Checkpointer = BtreeCheckpointer;

    fn wal(&self) -> &Wal<BtreeCheckpointer> {
        &self.wal
    }

    fn file_bytes(&self) -> Result<u64> {
        files::total_size(&*self.disk)
    }
}
