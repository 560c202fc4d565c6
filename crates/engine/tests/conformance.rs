//! Every engine against the shared contract.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cairnkv_engine::btree::{Btree, Options};
use cairnkv_engine::conformance::Subject;
use cairnkv_engine::conformance_tests;
use cairnkv_engine::disk::OsDisk;
use cairnkv_engine::lsm::{self, Lsm};
use cairnkv_engine::memory::Memory;

fn on_disk(options: Options) -> Subject {
    let dir = tempfile::tempdir().unwrap();
    Subject::durable(move || Btree::open(Arc::new(OsDisk::new(dir.path()).unwrap()), options.clone()))
}

fn in_tables(cache_bytes: usize) -> Subject {
    let dir = tempfile::tempdir().unwrap();
    Subject::durable(move || Lsm::open(&OsDisk::new(dir.path())?, lsm::Options { cache_bytes, create: true }))
}

conformance_tests!(btree_multi_process, on_disk(Options { multi_process: true, ..Options::default() }));
conformance_tests!(lsm_default, in_tables(lsm::Options::default().cache_bytes));
conformance_tests!(lsm_least_memory, in_tables(0));
conformance_tests!(memory, Subject::volatile(Memory::new));
conformance_tests!(btree, on_disk(Options::default()));
conformance_tests!(
    btree_always_checkpointing,
    on_disk(Options {
        memtable_bytes: Some(32 << 10),
        chunk_bytes: 128 << 10,
        idle_delay: Duration::from_millis(1),
        ..Options::default()
    })
);
