//! Every engine against the shared contract.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cairnkv_engine::btree::{Btree, Options};
use cairnkv_engine::conformance::Subject;
use cairnkv_engine::conformance_tests;
use cairnkv_engine::disk::OsDisk;
use cairnkv_engine::memory::Memory;

fn on_disk(options: Options) -> Subject {
    let dir = tempfile::tempdir().unwrap();
    Subject::durable(move || Btree::open(Arc::new(OsDisk::new(dir.path())), options.clone()))
}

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
