//! Power cuts, kills and failing disks, with several writers and a reader on one database. Nothing that was
//! acknowledged is lost, nothing that was refused appears, and under full durability no read or refusal
//! rests on what a power cut can take back.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::SeqCst;

use cairnkv_engine::disk::simulated::{Operation, SimulatedDisk};
use fastrand::Rng;

use crate::seeds::{for_each_seed, is_soak};
use crate::simulation::{Camera, Cluster, ClusterCounts as Counts, Failure, Lie, Mix, fail};

/// About how many calls to the disk a trial makes. Their order differs from run to run.
const CALLS: usize = 500;
const FULL: Mix = Mix { writers: 2, relaxed: 0, longest_life: None, has_faults: false };
const MIXES: [Mix; 3] = [FULL, Mix { writers: 3, relaxed: 2, ..FULL }, Mix { writers: 3, ..FULL }];

fn add(counts: &mut Counts, more: Counts) {
    more.into_iter().for_each(|(what, count)| *counts.entry(what).or_default() += count);
}

/// Cuts the power after one change of the disk in `one_in`.
fn live(mix: Mix, one_in: u32, rounds: usize, lie: Option<Lie>, random: &mut Rng) -> Counts {
    let camera = Camera::new(Cluster::new_disk(random), Some(one_in), random).lying(lie);
    let mut cluster = Cluster::new(camera, mix, random);
    (0..rounds).for_each(|_| cluster.round(3));
    cluster.finish()
}

#[test]
fn a_cut_at_every_step_of_several_writers_loses_nothing() {
    let mut counts = Counts::new();
    let seeds = for_each_seed(1, 10, |random| {
        for mix in &MIXES[..2] {
            add(&mut counts, live(*mix, 1, if is_soak() { 3 } else { 1 }, None, random));
        }
    });
    println!("several writers, power loss at every step, {seeds} seeds: {counts:?}");
    assert!(counts["cuts"] > counts["commits"]);
}

#[test]
fn writers_may_be_killed_and_the_power_cut_at_random_steps() {
    let mut counts = Counts::new();
    let seeds = for_each_seed(1, 20, |random| {
        for mix in MIXES {
            let mix = Mix { longest_life: Some(400), ..mix };
            add(&mut counts, live(mix, 40, if is_soak() { 20 } else { 6 }, None, random));
        }
    });
    println!("several writers, kills and power loss at random steps, {seeds} seeds: {counts:?}");
    assert!(counts["kills"] > 0 && counts["commits"] > 0);
}

fn fail_each_call(failure: Failure) {
    let mut counts = Counts::new();
    let stride = if is_soak() { 3 } else { 97 };
    let seeds = for_each_seed(1, 1, |random| {
        let files = Cluster::new_disk(random).files();
        for call in (random.usize(..stride)..).step_by(stride) {
            let disk = SimulatedDisk::with_files(random.u64(..), files.clone());
            let mix = Mix { has_faults: true, ..MIXES[random.usize(..MIXES.len())] };
            let mut cluster = Cluster::new(Camera::new(disk.clone(), Some(40), random), mix, random);
            // Most trials leave out the many calls that opening makes.
            if random.u8(..4) > 0 {
                cluster.round(1);
            }
            let failed = fail(&disk, failure, call);
            cluster.round(6);
            disk.heal();
            cluster.round(1);
            add(&mut counts, cluster.finish());
            add(&mut counts, Counts::from([("trials", 1), ("failed calls", failed.load(SeqCst))]));
            if call >= CALLS {
                break;
            }
        }
    });
    println!("several writers, failing disk ({failure:?}), {seeds} seeds: {counts:?}");
    assert!(counts["failed calls"] > 0);
}

#[test]
fn any_call_of_several_writers_may_fail_once() {
    fail_each_call(Failure::Once);
}

#[test]
fn the_disk_of_several_writers_may_fill_up_at_any_call() {
    fail_each_call(Failure::Full);
}

#[test]
fn the_disk_of_several_writers_may_stop_answering_at_any_call() {
    fail_each_call(Failure::Dead);
}

/// Each failure takes back commits that other writers may have read, and their numbers are used again.
#[test]
fn writes_and_syncs_of_the_shared_log_may_fail_at_random() {
    let mut counts = Counts::new();
    let seeds = for_each_seed(1, 30, |random| {
        for mix in MIXES {
            let (disk, mut chance) = (Cluster::new_disk(random), random.fork());
            let camera = Camera::new(disk.clone(), Some(40), random);
            let mut cluster = Cluster::new(camera, Mix { has_faults: true, ..mix }, random);
            disk.fail(move |operation, name| {
                let is_change = matches!(operation, Operation::Write | Operation::Sync);
                (is_change && name.ends_with(".log") && chance.u8(..8) == 0).then_some(ErrorKind::Other)
            });
            (0..2).for_each(|_| cluster.round(10));
            disk.heal();
            add(&mut counts, cluster.finish());
        }
    });
    println!("several writers, failing log, {seeds} seeds: {counts:?}");
    assert!(counts["OUTCOME_UNKNOWN"] > 0 && counts["commits"] > 0);
}

#[test]
#[should_panic(expected = "lost data")]
fn the_harness_notices_a_shared_log_that_is_not_synced() {
    live(FULL, 1, 3, Some(Lie::SkipsLogSyncs), &mut Rng::with_seed(0));
}
