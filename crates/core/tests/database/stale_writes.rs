//! Writes that were encoded for other indexes than their store has.

use std::io::ErrorKind;
use std::sync::Arc;

use cairnkv_core::*;
use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::simulated::{Operation, SimulatedDisk};

use crate::support::*;

#[test]
fn a_stale_write_is_handed_back_even_when_its_group_meets_a_full_disk() {
    let disk = SimulatedDisk::new(1);
    let engine = Btree::open(Arc::new(disk.clone()), btree::Options { create: true, ..Default::default() });
    let database = Database::with_engine(Box::new(engine.unwrap()), &Options::default()).unwrap();
    let store = create(&database, "notes");
    let index_values = IndexValues { layout: 1, packed: &[] };
    let stale = Op::Put(store, Put { key: b"b", index_values, ..Put::default() });

    // The writer waits in the disk until both of the writes that follow are in its queue.
    let gate = Arc::new(std::sync::Barrier::new(2));
    let mut closed_gate = Some(gate.clone());
    disk.fail(move |operation, _| {
        if operation != Operation::Write {
            return None;
        }
        let Some(gate) = closed_gate.take() else { return Some(ErrorKind::StorageFull) };
        gate.wait();
        gate.wait();
        None
    });
    let first = send(&database, &[put(store, b"first", b"")]);
    gate.wait();
    let (refused, handed_back) = (send(&database, &[put(store, b"a", b"")]), send(&database, &[stale]));
    gate.wait();

    drop(first.recv().unwrap());
    assert_eq!(refused.recv().unwrap().unwrap_err().code(), "DISK_FULL");
    assert!(matches!(handed_back.recv().unwrap(), Err(Error::Stale(_))));
}
