use std::io::ErrorKind;

use cairnkv_engine::Durability::{Full, Relaxed};
use cairnkv_engine::Error;
use cairnkv_engine::conformance::random_batch;
use cairnkv_engine::disk::simulated::Operation;

use crate::*;

/// Lets `count` more changes through, and none after them.
fn stop_after(disk: &SimulatedDisk, mut count: usize) {
    disk.fail(move |operation, _| {
        if matches!(operation, Operation::Read | Operation::Open) {
            return None;
        }
        let stopped = count == 0;
        count = count.saturating_sub(1);
        stopped.then_some(ErrorKind::Other)
    });
}

#[test]
fn a_creation_cut_at_any_step_can_be_opened_again() {
    for step in 0.. {
        let disk = SimulatedDisk::new(step as u64);
        stop_after(&disk, step);
        let finished = open(&disk, quiet()).is_ok();
        for disk in [disk.power_cut(), disk.power_cut(), SimulatedDisk::with_files(0, disk.files())] {
            let engine = open(&disk, quiet()).unwrap();
            put(&engine, Full, "a").unwrap();
            assert_eq!(keys_after_power_cut(&disk), ["a"], "step {step}");
        }
        if finished {
            assert!(step > 10);
            break;
        }
    }
}

#[test]
fn a_power_cut_leaves_a_prefix_of_whole_commits_with_every_durable_one() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut disk = SimulatedDisk::new(seed);
        drop(open(&disk, busy()).unwrap());
        // The states that may survive: the last durable one, and each one since.
        let mut allowed = vec![Model::default()];
        for cut in 0..8 {
            let changes = if random.bool() { 40 } else { 500 };
            stop_after(&disk, random.usize(..changes));
            let engine = open(&disk, Options { create: false, ..busy() })
                .unwrap_or_else(|error| panic!("seed {seed}, cut {cut}: {error}"));
            let mut model = contents(&engine);
            assert!(allowed.contains(&model), "seed {seed}, cut {cut}");
            assert_eq!(engine.verify().unwrap(), [""; 0], "seed {seed}, cut {cut}");
            allowed = vec![model.clone()];
            loop {
                let (batch, durability) =
                    (random_batch(&mut random), [Full, Relaxed, Relaxed][random.usize(..3)]);
                let outcome = write(&engine, durability, &batch);
                model.apply(&batch);
                match outcome {
                    Ok(()) if durability == Full => allowed = vec![model.clone()],
                    Ok(()) | Err(Error::OutcomeUnknown(_)) => allowed.push(model.clone()),
                    Err(ref error) => assert!(matches!(error, Error::Io(_)), "{error:?}"),
                }
                if outcome.is_err() {
                    break;
                }
                if random.u8(..40) == 0 && engine.compact(Duration::ZERO).is_ok() {
                    allowed = vec![model.clone()];
                }
            }
            disk = disk.power_cut();
        }
    }
}
