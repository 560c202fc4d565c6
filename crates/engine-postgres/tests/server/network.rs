//! Connections that are cut, silent or restarted.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cairnkv_engine::conformance::{batch, read, update};
use cairnkv_engine::{Durability::Full, Engine, Error};
use cairnkv_engine_postgres::{Options, Postgres};
use serde_json::json;

use crate::own_server::OwnServer;
use crate::proxy::{Cut, Proxy};
use crate::sharing::increment;
use crate::support::{Table, eventually, get, put};

fn behind_proxy(table: &Table, seconds: u64) -> (Proxy, Postgres) {
    let proxy = Proxy::start();
    let options =
        Options { url: proxy.url.clone(), timeout: Duration::from_secs(seconds), ..table.options() };
    (proxy, Postgres::open(options).unwrap())
}

#[test]
fn a_commit_that_is_cut_off_is_prepared_once_and_applied_once() {
    let table = Table::new();
    let (proxy, engine) = behind_proxy(&table, 60);
    for (done, cut) in (1..).zip([Cut::Before, Cut::During, Cut::After]) {
        proxy.cut_next_commit(cut, |_| {});
        let mut prepared = 0;
        let outcome = update(&engine, Full, |_| {
            prepared += 1;
            batch(&[("k", Some(&done.to_string()))])
        });
        assert!(outcome.is_ok() && proxy.has_cut() && prepared == 1, "{cut:?}: {outcome:?}");
        assert_eq!(table.sql("SELECT number FROM @$head WHERE name = 'latest'"), done.to_string());
        assert_eq!(get(&table.open(), "k"), Some(done.to_string()));
    }
    assert_eq!(engine.verify().unwrap(), [""; 0]);
}

#[test]
fn the_fate_of_a_commit_is_learned_after_others_have_committed_and_collected() {
    for cut in [Cut::Before, Cut::After] {
        let table = Table::new();
        let ((proxy, engine), other) = (behind_proxy(&table, 60), table.open());
        proxy.cut_next_commit(cut, move |_| {
            (0..3).for_each(|_| put(&other, "k", "theirs").unwrap());
            other.compact(Duration::ZERO).unwrap();
        });
        let outcome = update(&engine, Full, |_| batch(&[("k", Some("ours")), ("mark", Some("set"))]));
        match cut {
            Cut::Before => assert!(matches!(outcome, Err(Error::Overtaken)), "{outcome:?}"),
            _ => assert!(outcome.is_ok(), "{outcome:?}"),
        }
        assert_eq!(get(&engine, "mark").is_some(), outcome.is_ok());
        assert_eq!(get(&engine, "k").unwrap(), "theirs");
    }
}

#[test]
fn the_outcome_is_unknown_when_the_server_stays_away_after_commit() {
    let table = Table::new();
    let (proxy, engine) = behind_proxy(&table, 3);
    proxy.cut_next_commit(Cut::After, |state| state.silent.store(true, SeqCst));
    let outcome = put(&engine, "k", "v");
    assert!(matches!(outcome, Err(Error::OutcomeUnknown(_))), "{outcome:?}");
    assert_eq!(get(&table.open(), "k").unwrap(), "v");
}

#[test]
fn every_call_on_a_silent_network_ends_and_the_engine_recovers() {
    let table = Table::new();
    let (proxy, engine) = behind_proxy(&table, 3);
    let snapshot = engine.snapshot().unwrap();
    proxy.state.silent.store(true, SeqCst);
    thread::scope(|scope| {
        for caller in 0..90 {
            let (engine, snapshot) = (&engine, &snapshot);
            scope.spawn(move || {
                let outcome = match caller % 3 {
                    0 => engine.snapshot().map(drop),
                    1 => read(&**snapshot, b"k").map(drop),
                    _ => put(engine, "k", "v"),
                };
                assert!(matches!(outcome, Err(Error::Unavailable(_))), "{outcome:?}");
            });
        }
    });
    proxy.state.silent.store(false, SeqCst);
    eventually("a commit goes through", || put(&engine, "later", "v").is_ok());
    assert_eq!(get(&engine, "k"), None);
}

#[test]
fn a_committer_that_stalls_loses_the_lock_and_its_batch() {
    let table = Table::new();
    let stalling = Postgres::open(Options { timeout: Duration::from_secs(3), ..table.options() }).unwrap();
    let other = table.open();
    let outcome = update(&stalling, Full, |_| {
        put(&other, "k", "theirs").unwrap();
        batch(&[("k", Some("stale"))])
    });
    assert!(matches!(outcome, Err(Error::Overtaken)), "{outcome:?}");
    assert_eq!(get(&stalling, "k").unwrap(), "theirs");
}

#[test]
fn acknowledged_commits_count_exactly_once_across_restarts_and_crashes() {
    let mut server = OwnServer::start(json!({}));
    let options = Options { url: server.url.clone(), timeout: Duration::from_secs(60), ..Options::default() };
    let engines = [(); 3].map(|()| Postgres::open(options.clone()).unwrap());
    let stop = AtomicBool::new(false);
    let work = |engine| {
        let mut acknowledged = 0;
        while !stop.load(SeqCst) {
            match increment(engine) {
                Ok(()) => acknowledged += 1,
                Err(error) => assert!(matches!(error, Error::Overtaken), "{error:?}"),
            }
        }
        acknowledged
    };
    let acknowledged: usize = thread::scope(|scope| {
        let workers = engines.each_ref().map(|engine| scope.spawn(|| work(engine)));
        for crash in [false, true, true] {
            server.restart(json!({ "crash": crash }));
            let before = get(&engines[0], "count");
            eventually("commits go on", || get(&engines[0], "count") != before);
        }
        stop.store(true, SeqCst);
        workers.into_iter().map(|worker| worker.join().unwrap()).sum()
    });
    assert_eq!(get(&engines[0], "count"), Some(acknowledged.to_string()));
    assert_eq!(engines[0].verify().unwrap(), [""; 0]);
}
