use cairnkv_engine::Durability::{Full, Relaxed};
use cairnkv_engine::Error;
use cairnkv_engine::disk::simulated::Operation;

use crate::*;

fn logged(durability: Durability) -> (SimulatedDisk, Btree) {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    for key in ["a", "b", "c"] {
        put(&engine, durability, key).unwrap();
    }
    (disk, engine)
}

#[test]
fn commits_that_only_the_log_holds_survive_one_crash_after_another() {
    let (disk, _engine) = logged(Full);
    let disk = disk.power_cut();
    let engine = open(&disk, existing()).unwrap();
    put(&engine, Full, "d").unwrap();
    assert_eq!(keys_after_power_cut(&disk), ["a", "b", "c", "d"]);
}

#[test]
fn an_entry_written_in_many_pieces_is_replayed() {
    let (disk, engine) = logged(Full);
    let mut large = numbered(0..30_000);
    large.insert(b"large"[..].into(), Some(vec![9; (3 << 20) + 1].into()));
    write(&engine, Full, &large).unwrap();
    assert!(contents(&open(&disk.power_cut(), existing()).unwrap()) == contents(&engine));
}

#[test]
fn a_torn_last_entry_is_dropped() {
    let (disk, _engine) = logged(Full);
    assert_eq!(keys_after_power_cut(&edited(&disk, FIRST_LOG, |log| flip(log, b"value of c"))), ["a", "b"]);
}

#[test]
fn entries_beyond_a_torn_one_never_come_back() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    // No sync succeeds, so the second entry cannot vouch for the first.
    disk.fail(|operation, _| (operation == Operation::Sync).then_some(std::io::ErrorKind::Other));
    put(&engine, Relaxed, "a").unwrap();
    put(&engine, Relaxed, "b").unwrap();
    let disk = edited(&disk, FIRST_LOG, |log| flip(log, b"value of a"));
    let engine = open(&disk, existing()).unwrap();
    put(&engine, Full, "x").unwrap();
    assert_eq!(keys_after_power_cut(&disk), ["x"]);
}

#[test]
fn damage_to_any_byte_of_an_entry_that_was_synced_is_corruption() {
    let (disk, _engine) = logged(Full);
    // Each of these entries takes 72 bytes, and the third vouches for the first two.
    for position in 1024..1024 + 2 * 72 {
        let outcome = open(&edited(&disk, FIRST_LOG, |log| log[position] ^= 0x10), existing());
        assert!(matches!(outcome, Err(Error::Corrupted(_))), "byte {position}");
    }
}

#[test]
fn one_damaged_copy_of_a_log_header_loses_nothing() {
    let (disk, _engine) = logged(Full);
    for position in [10, 522] {
        assert_eq!(
            keys_after_power_cut(&edited(&disk, FIRST_LOG, |log| log[position] ^= 1)),
            ["a", "b", "c"]
        );
    }
}

#[test]
fn a_tree_older_than_its_logs_is_corruption() {
    let (disk, engine) = logged(Full);
    let old_tree = disk.files().remove(TREE).unwrap();
    engine.close().unwrap();
    let outcome = open(&edited(&disk, TREE, |tree| *tree = old_tree), existing());
    assert!(matches!(outcome, Err(Error::Corrupted(_))));
}

#[test]
fn a_full_commit_or_a_flush_makes_earlier_relaxed_commits_durable() {
    let settlers: [fn(&Btree) -> Result<()>; 3] = [
        Btree::flush,
        |engine| write(engine, Full, &Batch::new()),
        |engine| write(engine, Full, &batch(&[("absent", None)])),
    ];
    for settle in settlers {
        let (disk, engine) = logged(Relaxed);
        settle(&engine).unwrap();
        (0..10).for_each(|_| assert_eq!(keys_after_power_cut(&disk), ["a", "b", "c"]));
    }
}

#[test]
fn a_read_only_open_of_a_crashed_copy_sees_every_commit_and_changes_no_file() {
    let (disk, _engine) = logged(Full);
    let disk = disk.power_cut();
    let before = disk.files();
    let engine = open(&disk, Options { read_only: true, ..quiet() }).unwrap();
    assert_eq!(keys(&engine), ["a", "b", "c"]);
    assert_eq!(engine.verify().unwrap(), [""; 0]);
    assert!(matches!(put(&engine, Full, "d"), Err(Error::ReadOnly)));
    assert!(matches!(engine.compact(Duration::ZERO), Err(Error::ReadOnly)));
    engine.flush().unwrap();
    engine.close().unwrap();
    assert!(disk.files() == before);
}
