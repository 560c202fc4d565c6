use cairnkv_engine::Durability::{Full, Relaxed};
use cairnkv_engine::Error;

use crate::*;

fn log_bytes(disk: &SimulatedDisk) -> usize {
    disk.files().iter().filter(|(name, _)| name.ends_with(".log")).map(|(_, bytes)| bytes.len()).sum()
}

#[test]
fn rewriting_the_same_keys_reuses_the_logs_and_the_pages() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, Options { memtable_bytes: Some(64 << 10), ..quiet() }).unwrap();
    for round in 0..500 {
        write(&engine, Full, &numbered(round % 10 * 100..round % 10 * 100 + 100)).unwrap();
    }
    // Over 5 MB went through.
    assert!(log_bytes(&disk) < 300 << 10);
    assert!(engine.size_on_disk().unwrap() < 2 << 20);
    assert!(contents(&open(&disk.power_cut(), existing()).unwrap()) == contents(&engine));
}

#[test]
fn relaxed_commits_become_durable_by_themselves() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    put(&engine, Relaxed, "a").unwrap();
    eventually(|| (0..40).all(|_| keys_after_power_cut(&disk) == ["a"]));
}

#[test]
fn a_pause_in_commits_moves_them_into_the_tree() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, Options { idle_delay: Duration::from_millis(2), ..quiet() }).unwrap();
    put(&engine, Full, "a").unwrap();
    eventually(|| disk.files()[TREE].windows(10).any(|window| window == b"value of a"));
}

#[test]
fn compaction_shrinks_the_tree_and_the_logs_once_no_snapshot_is_open() {
    let disk = SimulatedDisk::new(1);
    let engine = open(&disk, quiet()).unwrap();
    write(&engine, Full, &numbered(0..20_000)).unwrap();
    let snapshot = engine.snapshot().unwrap();
    assert!(matches!(engine.compact(Duration::ZERO), Err(Error::Busy)));
    drop(snapshot);
    write(&engine, Full, &numbered(10..20_000).into_keys().map(|key| (key, None)).collect()).unwrap();
    assert!(engine.size_on_disk().unwrap() > 2 << 20);
    engine.compact(Duration::ZERO).unwrap();
    assert!(engine.size_on_disk().unwrap() < 200 << 10);
    assert_eq!(contents(&engine).0.len(), 10);
}

#[test]
fn closing_shrinks_the_logs_and_lets_go_of_the_files_while_a_snapshot_lives() {
    let disk = SimulatedDisk::new(1);
    let token = Arc::new(());
    let watcher = Arc::downgrade(&token);
    // The hook lives as long as any handle on the disk or on one of its files.
    disk.fail(move |_, _| (Arc::strong_count(&token) == 0).then_some(std::io::ErrorKind::Other));
    let engine = open(&disk, quiet()).unwrap();
    write(&engine, Full, &numbered(0..5000)).unwrap();
    let _snapshot = engine.snapshot().unwrap();
    engine.close().unwrap();
    assert_eq!(log_bytes(&disk), 32 << 10);
    drop((engine, disk));
    assert_eq!(watcher.strong_count(), 0);
}
