//! The ways in which a disk fails.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cairnkv_engine::disk::simulated::{Operation, SimulatedDisk};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Once,
    /// From then on nothing can be changed, but everything can be read.
    Full,
    /// From then on every call fails.
    Dead,
}

/// Makes `disk` fail at call number `call`. Returns the number of calls that have failed.
pub fn fail(disk: &SimulatedDisk, failure: Failure, call: usize) -> Arc<AtomicUsize> {
    let (failed, mut calls) = (Arc::new(AtomicUsize::new(0)), 0);
    let counter = failed.clone();
    disk.fail(move |operation, _| {
        if failure == Failure::Full && matches!(operation, Operation::Read | Operation::Open) {
            return None;
        }
        calls += 1;
        (calls == call + 1 || (calls > call && failure != Failure::Once)).then(|| {
            counter.fetch_add(1, SeqCst);
            if failure == Failure::Full { ErrorKind::StorageFull } else { ErrorKind::Other }
        })
    });
    failed
}
