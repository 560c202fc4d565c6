//! A limit on the size of files stands in for a full disk.

use std::time::{Duration, Instant};

use cairnkv_engine::conformance::Model;
use cairnkv_engine::{Engine, Error};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{Child, ledger, open, settled};

const BALLAST: usize = 50 << 10;

/// Runs in the child, and returns the number of commits.
pub fn run_out_of_room(engine: &dyn Engine) -> u64 {
    let unlimited = getrlimit(Resource::Fsize);
    let mut count = 0;
    // The first limit stops a log or the tree at once. The second lets an lsm log through, but no merge.
    for limit in [300 << 10, 3 << 20] {
        count = ledger::transfer(engine, 0, BALLAST).unwrap();
        let (old, snapshot) = (Model::of(&*engine.snapshot().unwrap()).unwrap(), engine.snapshot().unwrap());
        setrlimit(Resource::Fsize, Rlimit { current: Some(limit), ..unlimited }).unwrap();
        let mut refusals = 0;
        for _ in 0..2000 {
            match ledger::transfer(engine, 0, BALLAST) {
                Ok(next) => count = next,
                Err(Error::DiskFull(_)) => refusals += 1,
                Err(other) => panic!("{other:?}"),
            }
            assert_eq!(ledger::commits(&*engine.snapshot().unwrap(), 0), count);
            if refusals == 5 {
                break;
            }
        }
        assert_eq!(refusals, 5);
        assert!(Model::of(&*snapshot).unwrap() == old);
        drop(snapshot);
        assert!(matches!(engine.compact(Duration::from_secs(60)), Ok(()) | Err(Error::DiskFull(_))));
        ledger::check(engine, 0, count);

        setrlimit(Resource::Fsize, unlimited).unwrap();
        let started = Instant::now();
        while let Err(error) = ledger::transfer(engine, 0, BALLAST) {
            assert!(matches!(error, Error::DiskFull(_)) && started.elapsed().as_secs() < 60, "{error:?}");
            std::thread::sleep(Duration::from_millis(20));
        }
        count += 1;
        assert_eq!(ledger::commits(&*engine.snapshot().unwrap(), 0), count);
    }
    engine.compact(Duration::from_secs(60)).unwrap();
    let live: usize = Model::of(&*engine.snapshot().unwrap()).unwrap().0.values().map(Vec::len).sum();
    let size = engine.size_on_disk().unwrap();
    assert!(size < live as u64 * 3 / 2 + (1 << 20), "{size} bytes hold {live}: failed writes left files");
    count
}

fn survives_a_full_disk(kind: &str) {
    let dir = settled();
    let count = Child::start("run out of room", kind, dir.path(), 0).finish();
    let engine = open(kind, dir.path()).unwrap();
    assert_eq!(ledger::commits(&*engine.snapshot().unwrap(), 0), count);
    assert_eq!(engine.verify().unwrap(), [""; 0]);
}

#[test]
fn a_shared_file_refuses_commits_without_room_and_takes_them_again() {
    survives_a_full_disk("shared");
}

#[test]
fn lsm_refuses_commits_without_room_and_takes_them_again() {
    survives_a_full_disk("lsm");
}
