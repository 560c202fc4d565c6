//! A whole database on a simulated disk, beside one in memory that says what it should hold.
//!
//! A seed fixes the workload and the disk's chances. It does not fix how the checkpoint thread
//! interleaves with commits, so a replay may need several tries.

mod camera;
mod cluster;
mod failure;
mod ledger;
mod oracle;
mod picture;
mod process;
mod run;
pub mod workload;

use std::sync::Arc;
use std::time::{Duration, Instant};

use cairnkv_core::{Database, Options, Result};
use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::Disk;

pub use self::camera::{Camera, Lie};
pub use self::cluster::{Cluster, Mix};
pub use self::failure::{Failure, fail};
pub use self::ledger::Counts as ClusterCounts;
pub use self::oracle::{Oracle, in_memory};
pub use self::picture::Picture;
pub use self::run::{Run, is_disk_error};

pub fn open(disk: Arc<dyn Disk>, relaxed: bool) -> Result<Database> {
    open_with(disk, Options { relaxed, ..Options::default() })
}

/// Opens with memtables so small that a checkpoint and a change of logs come every few commits.
fn open_with(disk: Arc<dyn Disk>, options: Options) -> Result<Database> {
    let engine_options = btree::Options {
        cache_bytes: 0,
        read_only: options.read_only,
        multi_process: options.multi_process == Some(true),
        lock_timeout: Duration::from_millis(options.lock_timeout),
        memtable_bytes: Some(12 << 10),
        chunk_bytes: 16 << 10,
        idle_delay: Duration::from_secs(3600),
        retry_delay: Duration::from_millis(1),
        ..btree::Options::default()
    };
    let engine = Box::new(Btree::open(disk, engine_options)?);
    Database::with_engine(engine, &Options { cache_bytes: 4 << 20, ..options })
}

#[track_caller]
pub fn assert_sound(database: &Database) {
    assert_eq!(database.verify().unwrap().problems, [""; 0], "lost data, as verify says");
}

/// Waits for the background thread to notice that the disk works again.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < Duration::from_secs(60), "never recovered: {error}"),
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
