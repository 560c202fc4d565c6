use std::time::Duration;

use cairnkv_core::*;
use cairnkv_engine::Engine;

use crate::support::*;

/// Keeps the writer out of the engine while `work` queues commits.
fn while_writer_waits<T>(engine: &Exposed, work: impl FnOnce() -> T) -> T {
    let _write_lock = engine.begin_write().unwrap();
    work()
}

#[test]
fn a_commit_that_fails_half_way_leaves_nothing_and_spares_its_group() {
    let (database, engine) = Exposed::database();
    let store = create(&database, "s");
    let missing = Op::Delete {
        store,
        key: b"none",
        condition: Condition { presence: Presence::Required, version: None },
    };
    let answers = while_writer_waits(&engine, || {
        [
            vec![put(store, b"a", b"1")],
            vec![put(store, b"a", b"2"), put(store, b"b", b"2"), missing],
            vec![put(store, b"c", b"3")],
        ]
        .map(|ops| send(&database, &ops))
    });
    let codes = answers.map(|answer| answer.recv().unwrap().err().map(|error| error.code()));
    assert_eq!(codes, [None, Some("NOT_FOUND"), None]);
    assert_eq!(
        [b"a", b"b", b"c"].map(|key| get(&database, store, key).unwrap()),
        [Some(b"1".into()), None, Some(b"3".into())]
    );
    assert_eq!(database.verify().unwrap().problems, [""; 0]);
}

#[test]
fn writes_past_the_pending_cap_are_refused_and_the_accepted_ones_stored() {
    let (database, engine) = Exposed::database();
    let store = create(&database, "s");
    let value = vec![7; limits::PENDING_BYTES / 8 - 4096];
    let ops = encode(&[put(store, b"k", &value)]);
    let (accepted, refused) = while_writer_waits(&engine, || {
        let accepted: Vec<_> = (0..8).map(|_| send(&database, &[put(store, b"k", &value)])).collect();
        (accepted, database.write(&ops, reply().0))
    });
    assert_eq!(refused.unwrap_err().code(), "OVERLOADED");
    assert!(accepted.iter().all(|answer| answer.recv().unwrap().is_ok()));
    assert_eq!(database.stats().unwrap().pending_bytes, 0);
}

#[test]
fn a_transaction_that_lost_twice_goes_before_younger_ones_but_not_before_plain_writes() {
    let (database, _) = Exposed::database();
    let store = create(&database, "s");
    let begin = || {
        let mut transaction = database.begin(false).unwrap();
        transaction.read(|view| view.get(store, b"hot", |_| ())).unwrap();
        transaction.write(&encode(&[put(store, b"hot", b"")])).unwrap();
        transaction
    };
    let commit = |mut transaction: Transaction, ticket| {
        let (reply, answer) = reply();
        transaction.commit(Some(Turn { ticket, lease: Duration::from_secs(600) }), reply).unwrap();
        answer.recv().unwrap()
    };
    let mut ticket = 0;
    for _ in 0..3 {
        let loser = begin();
        write(&database, &[put(store, b"hot", b"plain")]).unwrap();
        let Err(Error::Conflict { ticket: given, .. }) = commit(loser, ticket) else {
            panic!("it did not lose")
        };
        ticket = given;
    }
    let old = begin();
    assert_eq!(commit(begin(), 0).unwrap_err().code(), "CONFLICT");
    commit(old, ticket).unwrap();
    commit(begin(), 0).unwrap();
}

#[test]
fn a_dropped_store_leaves_no_row_behind() {
    let (database, engine) = Exposed::database();
    let store = create(&database, "s");
    let dictionary = database.offer_dictionary(store, b"table");
    let keys: Vec<_> = (0..3000u32).map(u32::to_be_bytes).collect();
    let expiring =
        |key| Op::Put(store, Put { key, dictionary, ttl: Ttl::Millis(3_600_000), ..Put::default() });
    write(&database, &keys.iter().map(|key| expiring(key)).collect::<Vec<_>>()).unwrap();
    write(&database, &[Op::Drop { name: "s" }]).unwrap();
    database.compact(Duration::ZERO).unwrap();
    assert_eq!(engine.rows().into_iter().map(|(key, _)| key).collect::<Vec<_>>(), [b"\0m"]);
}

#[test]
fn records_keep_their_dictionaries_past_the_fifteen_that_fit_the_flags() {
    let (database, _) = Exposed::database();
    let store = create(&database, "s");
    let names: Vec<_> = (0..40).map(|content| database.offer_dictionary(store, &[content])).collect();
    for (key, &dictionary) in (0..).zip(&names) {
        write(&database, &[Op::Put(store, Put { key: &[key], dictionary, ..Put::default() })]).unwrap();
    }
    for (key, &name) in (0..).zip(&names) {
        assert_eq!(
            database.read(|view| view.get(store, &[key], |record| record.dictionary)).unwrap(),
            Some(name)
        );
    }
}
