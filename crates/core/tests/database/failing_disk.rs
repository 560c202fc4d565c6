//! Fails each call to the disk in turn. A refused write never appears, an acknowledged one is never
//! lost, reads go on, and writes work again once the disk does.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::SeqCst;

use cairnkv_engine::disk::simulated::{Operation, SimulatedDisk};
use fastrand::Rng;

use crate::seeds::{for_each_seed, is_soak};
use crate::simulation::*;

const STEPS: usize = 10;
/// For how many steps a lasting failure lasts.
const STEPS_OF_FAILURE: usize = 3;

/// How many trials there were, and how often each code was answered.
type Counts = BTreeMap<&'static str, usize>;

/// A database that crashed, so that opening it reads the tree and replays the log.
struct Start {
    disk: SimulatedDisk,
    oracle: Oracle,
    seed: u64,
}

impl Start {
    fn new(random: &mut Rng) -> Self {
        let camera = Camera::new(SimulatedDisk::new(random.u64(..)), None, random);
        let mut run = Run::start(&camera, Oracle::new(), false).unwrap();
        (0..8).for_each(|_| run.step(random));
        Self { disk: camera.disk.power_cut(), oracle: run.oracle, seed: random.u64(..) }
    }

    /// Returns false if the workload ended before call number `call`.
    fn trial(&self, failure: Failure, call: usize, relaxed: bool, counts: &mut Counts) -> bool {
        let random = &mut Rng::with_seed(self.seed);
        let disk = SimulatedDisk::with_files(self.seed ^ call as u64, self.disk.files());
        let camera = Camera::new(disk.clone(), None, random);
        let failed = fail(&disk, failure, call);
        let start = || Run::start(&camera, self.oracle.after(self.oracle.commits()), relaxed);
        let mut run = start().unwrap_or_else(|error| {
            assert!(is_disk_error(&error), "{failure:?} at call {call}: open gave {error:?}");
            *counts.entry("failed opens").or_default() += 1;
            disk.heal();
            start().unwrap()
        });

        let mut steps_of_failure = 0;
        for step in 0..STEPS {
            let failures = run.failures.len();
            if step == STEPS - 2 {
                run.compact()
            } else {
                run.step(random)
            }
            if failed.load(SeqCst) == 0 {
                continue;
            }
            match Picture::of(&run.database) {
                Ok(found) => assert!(found == *run.oracle.latest(), "{failure:?} at call {call}: wrong data"),
                Err(error) => assert!(
                    failure != Failure::Full && error.code() == "IO",
                    "{failure:?} at call {call}: a read gave {error:?}"
                ),
            }
            if run.failures.len() > failures {
                run.check(disk.power_cut(), run.durable);
            }
            steps_of_failure += 1;
            if steps_of_failure == STEPS_OF_FAILURE {
                break;
            }
        }

        if call.is_multiple_of(3) {
            reopen(&mut run, &disk)
        } else {
            go_on(&mut run, &disk)
        }
        for error in &run.failures {
            let wrong_code = if failure == Failure::Full { "IO" } else { "DISK_FULL" };
            assert_ne!(error.code(), wrong_code, "{failure:?} at call {call}: {error}");
        }
        for name in run.failures.iter().map(|error| error.code()).chain(["trials"]) {
            *counts.entry(name).or_default() += 1;
        }
        failed.load(SeqCst) > 0
    }
}

/// Closes while the disk still fails. The next open meets whatever was left unsynced.
fn reopen(run: &mut Run, disk: &SimulatedDisk) {
    run.close();
    disk.heal();
    run.check(disk.power_cut(), run.durable);
    let held = run.check(disk.clone(), run.oracle.commits());
    assert_eq!(run.check(disk.power_cut(), run.oracle.commits()), held, "a clean close was taken back");
}

/// The same handle takes writes again once the disk has healed.
fn go_on(run: &mut Run, disk: &SimulatedDisk) {
    disk.heal();
    eventually(|| {
        let failures = run.failures.len();
        run.write(&[workload::tick()]);
        run.flush();
        run.failures.split_off(failures).pop().map_or(Ok(()), Err)
    });
    assert!(eventually(|| Picture::of(&run.database)) == *run.oracle.latest(), "wrong data after healing");
    assert_eq!(eventually(|| run.database.verify()).problems, [""; 0], "lost data");
    run.check(disk.power_cut(), run.durable);
}

fn fail_each_call(failure: Failure) {
    let mut counts = Counts::new();
    let stride = if is_soak() { 1 } else { 79 };
    // `CALLS=1100..1200` narrows a run to the calls around a failure.
    let calls = std::env::var("CALLS").ok().map(|range| {
        let (first, end) = range.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    let seeds = for_each_seed(1, 1, |random| {
        let start = Start::new(random);
        let first = random.usize(..stride);
        for call in calls.clone().unwrap_or(first..usize::MAX).step_by(stride) {
            let trial = AssertUnwindSafe(|| start.trial(failure, call, random.bool(), &mut counts));
            let outcome = catch_unwind(trial).inspect_err(|_| eprintln!("{failure:?} at call {call}"));
            if !outcome.unwrap_or_else(|panic| resume_unwind(panic)) {
                break;
            }
        }
    });
    println!("failing disk ({failure:?}), {seeds} seeds: {counts:?}");
    assert!(counts["trials"] > 2);
}

#[test]
fn any_call_may_fail_once() {
    fail_each_call(Failure::Once);
}

#[test]
fn the_disk_may_fill_up_at_any_call() {
    fail_each_call(Failure::Full);
}

#[test]
fn the_disk_may_stop_answering_at_any_call() {
    fail_each_call(Failure::Dead);
}

#[test]
#[should_panic(expected = "lost data")]
fn the_harness_notices_a_failed_write_that_is_taken_for_a_success() {
    let disk = SimulatedDisk::new(0);
    let camera = Camera::new(disk.clone(), None, &mut Rng::with_seed(0)).lying(Some(Lie::HidesFailedWrites));
    let mut run = Run::start(&camera, Oracle::new(), false).unwrap();
    disk.fail(|operation, _| (operation == Operation::Write).then_some(ErrorKind::StorageFull));
    run.write(&[workload::tick()]);
    run.check(disk.power_cut(), run.durable);
}
