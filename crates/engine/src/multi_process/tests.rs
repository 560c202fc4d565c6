#![allow(clippy::unwrap_used)]

use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::Durability::Full;
use crate::btree::Btree;
use crate::conformance::{batch, read, write};

#[test]
fn whichever_step_of_a_commit_fails_the_error_is_truthful_and_work_goes_on() {
    let (mut refused, mut unknown) = (0, 0);
    for step in 1.. {
        let dir = tempfile::tempdir().unwrap();
        Btree::checkpoint_and_close(Arc::new(OsDisk::new(dir.path()).unwrap()), btree::Options::default())
            .unwrap();
        let [engine, peer] = [(); 2].map(|()| {
            MultiProcess::open(Arc::new(OsDisk::new(dir.path()).unwrap()), Options::default()).unwrap()
        });
        write(&engine, Full, &batch(&[("old", Some("1"))])).unwrap();
        let before = engine.snapshot().unwrap();

        engine.writer.lock().as_ref().unwrap().attempts.fail_at.store(step, Relaxed);
        let Err(error) = write(&engine, Full, &batch(&[("new", Some(&"2".repeat(2 << 20)))])) else { break };
        for snapshot in [before, engine.snapshot().unwrap()] {
            assert_eq!(read(&*snapshot, b"old").unwrap().unwrap(), b"1");
        }
        write(&peer, Full, &batch(&[("peer", Some("3"))])).unwrap();
        write(&engine, Full, &batch(&[("own", Some("4"))])).unwrap();
        match error {
            Error::OutcomeUnknown(_) => unknown += 1,
            Error::DiskFull(_) => {
                refused += 1;
                assert!(read(&*peer.snapshot().unwrap(), b"new").unwrap().is_none(), "step {step}");
            }
            other => panic!("step {step}: {other:?}"),
        }
        assert_eq!(engine.verify().unwrap(), [""; 0]);
    }
    assert!(refused > 2 && unknown > 1, "{refused} refused, {unknown} unknown");
}
