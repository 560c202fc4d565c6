//! After a power cut the database opens, holds every durable commit and a prefix of the others, and
//! passes `verify`.

use cairnkv_engine::disk::simulated::SimulatedDisk;
use fastrand::Rng;

use crate::seeds::{for_each_seed, is_soak};
use crate::simulation::{Camera, Lie, Oracle, Run, workload};

#[derive(Debug, Default)]
struct Counts {
    cuts: usize,
    cuts_during_recovery: usize,
    /// Cuts that took back a commit that was under way or relaxed.
    cuts_that_undid_commits: usize,
    commits: usize,
}

/// The time from one open to one close.
#[derive(Clone, Copy)]
struct Plan {
    steps: usize,
    /// One change of the disk in this many is followed by a cut.
    one_in: u32,
    relaxed: bool,
    lie: Option<Lie>,
}

/// What a cut left, and the oracle to go on with.
type Survivor = (SimulatedDisk, Oracle);

fn empty(random: &mut Rng) -> Survivor {
    (SimulatedDisk::new(random.u64(..)), Oracle::new())
}

/// Runs the plan and checks each cut. Returns one of them at random, as it was before recovery.
fn live((disk, oracle): Survivor, plan: Plan, random: &mut Rng, counts: &mut Counts) -> Survivor {
    let (is_recovery, inherited) = (!disk.files().is_empty(), oracle.commits());
    let mut kept = (disk.power_cut(), inherited);
    let camera = Camera::new(disk, Some(plan.one_in), random).lying(plan.lie);
    let mut run = Run::start(&camera, oracle, plan.relaxed).unwrap();
    // The number of cuts depends on timing, so they must not draw on the workload's chances.
    let (mut chooser, mut seen) = (random.fork(), 0);
    for step in 0..=plan.steps + 1 {
        let durable = run.durable;
        match step {
            // The first commit waits for recovery to end.
            0 => run.write(&[workload::tick()]),
            _ if step == plan.steps + 1 => run.close(),
            _ if step == plan.steps / 2 => run.compact(),
            _ => run.step(random),
        }
        let during = camera.take_cuts().into_iter().map(|cut| (cut, durable));
        camera.step();
        for (cut, durable) in during.chain(camera.take_cuts().into_iter().map(|cut| (cut, run.durable))) {
            seen += 1;
            let untouched = (chooser.usize(..seen) == 0).then(|| cut.power_cut());
            let held = run.check(cut, durable).unwrap();
            kept = untouched.map_or(kept, |disk| (disk, held));
            counts.cuts += 1;
            counts.cuts_during_recovery += usize::from(is_recovery && step == 0);
            counts.cuts_that_undid_commits += usize::from(held < run.oracle.commits());
        }
    }
    assert!(run.failures.is_empty(), "a sound disk failed: {:?}", run.failures);
    counts.commits += run.oracle.commits() - inherited;
    (kept.0, run.oracle.after(kept.1))
}

#[test]
fn a_cut_at_every_step_of_a_small_workload_and_of_its_recovery_loses_nothing() {
    let mut counts = Counts::default();
    let seeds = for_each_seed(2, 12, |random| {
        let plan =
            Plan { steps: if is_soak() { 12 } else { 6 }, one_in: 1, relaxed: random.bool(), lie: None };
        let survivor = live(empty(random), plan, random, &mut counts);
        live(survivor, Plan { steps: 0, ..plan }, random, &mut counts);
    });
    println!("power loss at every step, {seeds} seeds: {counts:?}");
    assert!(counts.cuts_that_undid_commits > 0);
    assert!(!is_soak() || seeds == 1 || counts.cuts >= 6_000, "too few cuts for a soak");
}

#[test]
fn cuts_at_random_steps_of_a_long_life_with_many_crashes_lose_nothing() {
    let mut counts = Counts::default();
    let seeds = for_each_seed(1, 10, |random| {
        let mut survivor = empty(random);
        for ttl in 0..if is_soak() { 6 } else { 2 } {
            let (steps, one_in) = if is_soak() { (80, 40) } else { (24, 50) };
            let plan = Plan { steps, one_in, relaxed: ttl % 2 == 1, lie: None };
            survivor = live(survivor, plan, random, &mut counts);
            let recovery = Plan { steps: 0, one_in: if is_soak() { 6 } else { 15 }, ..plan };
            survivor = live(survivor, recovery, random, &mut counts);
        }
    });
    println!("power loss at random steps, {seeds} seeds: {counts:?}");
    assert!(!is_soak() || seeds == 1 || counts.cuts >= 4_000, "too few cuts for a soak");
}

fn live_with(lie: Lie) {
    let random = &mut Rng::with_seed(0);
    let plan = Plan { steps: 40, one_in: 1, relaxed: false, lie: Some(lie) };
    // The files are made honestly, so that it is commits that the lie costs.
    let disk = SimulatedDisk::new(0);
    drop(crate::simulation::open(std::sync::Arc::new(disk.clone()), false).unwrap());
    live((disk, Oracle::new()), plan, random, &mut Counts::default());
}

#[test]
#[should_panic(expected = "lost data")]
fn the_harness_notices_a_log_that_is_not_synced() {
    live_with(Lie::SkipsLogSyncs);
}

#[test]
#[should_panic(expected = "lost data")]
fn the_harness_notices_a_tree_that_is_not_synced() {
    live_with(Lie::SkipsTreeSyncs);
}
