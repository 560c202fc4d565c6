//! Several engines on one table, and the collection of what none of them reads.

use std::sync::Barrier;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use cairnkv_engine::conformance::{EVERYTHING, Model, batch, read, update, write};
use cairnkv_engine::{Direction, Durability::Full, Engine, Error, Result, ScanHint};
use cairnkv_engine_postgres::{Options, Postgres};

use crate::proxy::Proxy;
use crate::support::{Table, eventually, get, put};

pub fn increment(engine: &Postgres) -> Result<()> {
    update(engine, Full, |snapshot| {
        let count = read(&*snapshot, b"count").unwrap().map(|bytes| String::from_utf8(bytes).unwrap());
        let next = count.map_or(0, |count| count.parse::<u64>().unwrap()) + 1;
        batch(&[("count", Some(&next.to_string()))])
    })
}

#[test]
fn engines_that_create_one_table_together_lose_no_increment() {
    let (table, start) = (Table::new(), Barrier::new(4));
    let work = || {
        start.wait();
        let engine = table.open();
        (0..50).for_each(|_| increment(&engine).unwrap());
    };
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(work))));
    assert_eq!(get(&table.open(), "count").unwrap(), "200");
}

#[test]
fn a_snapshot_holds_what_another_engine_committed_before_the_call() {
    let table = Table::new();
    let (writer, reader) = (table.open(), table.open());
    let work = |key: String| {
        for round in 0..25 {
            put(&writer, &key, &round.to_string()).unwrap();
            assert_eq!(get(&reader, &key), Some(round.to_string()));
        }
    };
    thread::scope(|scope| (0..8).for_each(|key| drop(scope.spawn(move || work(key.to_string())))));
    assert!(std::sync::Arc::ptr_eq(&reader.snapshot().unwrap(), &reader.snapshot().unwrap()));
}

#[test]
fn hundreds_of_open_snapshots_share_two_connections() {
    let (table, proxy, all_open) = (Table::new(), Proxy::start(), Barrier::new(300));
    let engine = Postgres::open(Options { url: proxy.url.clone(), pool_size: 2, ..table.options() }).unwrap();
    let work = || {
        increment(&engine).unwrap();
        let snapshot = engine.snapshot().unwrap();
        all_open.wait();
        increment(&engine).unwrap();
        let count = Model::of(&*snapshot).unwrap().0.into_values().next().unwrap();
        assert!(String::from_utf8(count).unwrap().parse::<u32>().unwrap() <= 300);
    };
    thread::scope(|scope| (0..300).for_each(|_| drop(scope.spawn(work))));
    assert_eq!(get(&engine, "count").unwrap(), "600");
    assert_eq!(proxy.state.connections.load(SeqCst), 2);
}

#[test]
fn old_versions_stay_for_another_engines_snapshot_and_go_once_it_is_dropped() {
    let table = Table::new();
    let writer = Postgres::open(Options { retention: Duration::ZERO, ..table.options() }).unwrap();
    write(&writer, Full, &batch(&[("gone", Some("old")), ("k", Some("old"))])).unwrap();
    let reader = Postgres::open(Options { read_only: true, ..table.options() }).unwrap();
    let snapshot = reader.snapshot().unwrap();
    for round in 0..20 {
        write(&writer, Full, &batch(&[("gone", None), ("k", Some(&round.to_string()))])).unwrap();
    }
    writer.compact(Duration::ZERO).unwrap();
    assert_eq!(Model::of(&*snapshot).unwrap().0.into_values().collect::<Vec<_>>(), [b"old", b"old"]);
    drop(snapshot);
    eventually("one row is left", || table.sql("SELECT count(*) FROM @") == "1");
    assert_eq!(table.sql("SELECT count(*) FROM @$commits"), "0");
    assert_eq!(get(&reader, "k").unwrap(), "19");
    assert_eq!(writer.verify().unwrap(), [""; 0]);
}

#[test]
fn a_snapshot_whose_lease_lapsed_expires_instead_of_answering_wrongly() {
    let (table, proxy) = (Table::new(), Proxy::start());
    let writer = table.open();
    put(&writer, "k", "old").unwrap();
    let (url, snapshot_life, timeout) = (proxy.url.clone(), Duration::ZERO, Duration::from_secs(3));
    let reader = Postgres::open(Options { url, snapshot_life, timeout, ..table.options() }).unwrap();
    let snapshot = reader.snapshot().unwrap();
    proxy.state.silent.store(true, SeqCst);
    put(&writer, "k", "new").unwrap();
    eventually("the old version is collected", || {
        writer.compact(Duration::ZERO).unwrap();
        table.sql("SELECT count(*) FROM @") == "1"
    });
    proxy.state.silent.store(false, SeqCst);
    eventually("the reader is back", || reader.snapshot().is_ok());
    let hint = ScanHint { span: EVERYTHING, direction: Direction::Reverse, rows: 1 };
    let outcomes = [
        read(&*snapshot, b"k").map(drop),
        Model::of(&*snapshot).map(drop),
        snapshot.prefetch(&[b"k"], &[hint]),
    ];
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(Error::SnapshotExpired))), "{outcomes:?}");
    assert_eq!(get(&reader, "k").unwrap(), "new");
}

#[test]
fn a_server_that_lost_commits_is_followed_and_snapshots_of_them_expire() {
    let table = Table::new();
    let engine = table.open();
    put(&engine, "k", "kept").unwrap();
    put(&engine, "k", "lost").unwrap();
    let lost = engine.snapshot().unwrap();
    table.sql(
        "DELETE FROM @ WHERE version = 2; DELETE FROM @$commits WHERE number = 2;
         UPDATE @$head SET number = 1, token = (SELECT token FROM @$commits) WHERE name = 'latest'",
    );
    assert_eq!(get(&engine, "k").unwrap(), "kept");
    put(&engine, "other", "v").unwrap();
    assert!(matches!(read(&*lost, b"other"), Err(Error::SnapshotExpired)));
}

#[test]
fn verify_reports_each_broken_invariant() {
    for (damage, fault) in [
        ("UPDATE @ SET digest = 'x'", "digest"),
        ("UPDATE @ SET tail = 'x'", "wrong place"),
        ("UPDATE @ SET version = version + 9", "newer than"),
        ("DELETE FROM @$commits", "never be collected"),
        ("DELETE FROM @$commits WHERE number = 1", "on record"),
        ("UPDATE @$commits SET token = 'x'", "does not end"),
    ] {
        let table = Table::new();
        let engine = table.open();
        (0..2).for_each(|_| increment(&engine).unwrap());
        table.sql(damage);
        let faults = engine.verify().unwrap();
        assert!(faults.iter().any(|found| found.contains(fault)), "{damage}: {faults:?}");
    }
}
