//! A mapped file that changes from outside, after its pages have passed their checks.

use std::ops::ControlFlow;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use super::*;
use crate::{Direction, Span};

const KEYS: Range<u32> = 0..5000;

fn checked_snapshot(disk: &OsDisk) -> (TreeFile, TreeSnapshot) {
    let (file, mut tree) = create(disk);
    write_round(&mut tree, KEYS, 1);
    tree.discard();
    let snapshot = file.snapshot().unwrap();
    whole_round(&snapshot, KEYS);
    (file, snapshot)
}

#[test]
fn a_file_that_is_cut_short_under_the_map_is_corrupted_until_it_is_back() {
    let (directory, disk) = os_disk();
    let (file, snapshot) = checked_snapshot(&disk);
    let bytes = std::fs::read(directory.path().join(NAME)).unwrap();
    raw(&disk).resize(0).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                assert!(KEYS.step_by(50).all(|key| is_corrupted(&get(&snapshot, &key.to_be_bytes()))))
            });
        }
    });
    assert!(is_corrupted(&file.snapshot()));
    raw(&disk).write(0, &bytes).unwrap();
    whole_round(&snapshot, KEYS);
    whole_round(&file.snapshot().unwrap(), KEYS);
}

#[test]
fn a_scan_fails_if_the_file_is_cut_short_while_it_visits_a_row() {
    let (_directory, disk) = os_disk();
    let (_file, snapshot) = checked_snapshot(&disk);
    let mut visited = 0;
    let outcome = snapshot.scan(Span { start: &[0], end: &[1] }, Direction::Forward, &mut |_, value| {
        raw(&disk).resize(0).unwrap();
        std::hint::black_box(value.to_vec());
        visited += 1;
        ControlFlow::Continue(())
    });
    assert!(is_corrupted(&outcome));
    assert_eq!(visited, 1);
}

#[test]
fn noise_over_checked_pages_never_leads_a_read_out_of_bounds() {
    let (directory, disk) = os_disk();
    let (_file, snapshot) = checked_snapshot(&disk);
    let (raw, bytes) = (raw(&disk), std::fs::read(directory.path().join(NAME)).unwrap());
    let (mut random, mut noticed) = (fastrand::Rng::with_seed(1), 0);
    for (number, page) in bytes.chunks(4096).enumerate().skip(1).filter(|(_, page)| page[0] != 0) {
        let mut noisy = page.to_vec();
        for _ in 0..20 {
            noisy[random.usize(..[300, 4096][usize::from(page[0] == 2)])] = random.u8(..);
        }
        raw.write(number as u64 * 4096, &noisy).unwrap();
        let outcome = Model::of(&snapshot);
        assert!(outcome.is_ok() || is_corrupted(&outcome));
        noticed += usize::from(outcome.is_err());
        raw.write(number as u64 * 4096, page).unwrap();
    }
    assert!(noticed > 0);
}

/// The test runs itself as a child, which faults in a map that is not ours.
#[test]
#[allow(unsafe_code)]
fn a_bus_error_elsewhere_still_ends_the_process() {
    const DIRECTORY: &str = "CAIRNKV_TEST_BUS_ERROR_DIRECTORY";
    let Some(directory) = std::env::var_os(DIRECTORY) else {
        let directory = tempfile::tempdir().unwrap();
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.arg("a_bus_error_elsewhere").env(DIRECTORY, directory.path()).current_dir(directory.path());
        assert_eq!(child.output().unwrap().status.signal(), Some(libc::SIGBUS));
        return;
    };
    let _guarded = checked_snapshot(&OsDisk::new(directory.as_ref()).unwrap());
    let map = memmap2::MmapOptions::new().len(4096).map_raw(&tempfile::tempfile().unwrap()).unwrap();
    // SAFETY: the address is mapped. The file behind it is empty, so the read ends the process.
    unsafe { map.as_ptr().read_volatile() };
}
