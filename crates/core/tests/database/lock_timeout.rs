//! While another process holds the write lock, each call ends by its own handle's `lockTimeout`.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::TryRecvError;
use std::time::Duration;

use cairnkv_core::{Database, Options, destroy};
use cairnkv_engine::Engine;
use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::OsDisk;

use crate::support::{create, get, put, send};

#[test]
fn a_hasty_handle_gives_up_behind_a_patient_one_whose_commit_goes_on_waiting() {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("lock-timeout-{}", std::process::id()));
    let options = Options { path: Some(path.clone()), multi_process: Some(true), ..Options::default() };
    let open = |lock_timeout| Database::open(&Options { lock_timeout, ..options.clone() }).unwrap();
    let (patient, hasty) = (open(u64::MAX), open(0));
    let store = create(&patient, "notes");
    let shared = btree::Options { multi_process: true, create: false, ..btree::Options::default() };
    let other = Btree::open(Arc::new(OsDisk::new(&path).unwrap()), shared).unwrap();
    let lock = other.begin_write().unwrap();

    let waiting = send(&patient, &[put(store, b"patient", b"1")]);
    let (refused, barrier) = (send(&hasty, &[put(store, b"hasty", b"1")]), send(&hasty, &[]));
    assert_eq!(refused.recv().unwrap().unwrap_err().code(), "LOCKED");
    assert_eq!(barrier.recv().unwrap().unwrap(), 0.0);
    assert_eq!(hasty.flush().unwrap_err().code(), "LOCKED");
    assert_eq!(hasty.compact(Duration::MAX).unwrap_err().code(), "LOCKED");
    hasty.close().unwrap();
    assert_eq!(waiting.try_recv().unwrap_err(), TryRecvError::Empty);

    drop(lock);
    waiting.recv().unwrap().unwrap();
    let stored = [&b"patient"[..], b"hasty"].map(|key| get(&patient, store, key).unwrap().is_some());
    assert_eq!(stored, [true, false]);
    drop((other, patient));
    destroy(&options).unwrap();
}
