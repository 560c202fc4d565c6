//! Long keys, large batches, and the round trips that reads save.

use std::time::Duration;

use cairnkv_engine::Direction::{Forward, Reverse};
use cairnkv_engine::conformance::{EVERYTHING, Model, batch, read, rows, write};
use cairnkv_engine::{Batch, Durability::Full, Engine, Error, ScanHint, Snapshot, Span};
use fastrand::Rng;

use crate::support::{Table, get, put};

#[test]
fn long_keys_with_a_common_start_keep_their_byte_order() {
    let (table, mut random, mut model) = (Table::new(), Rng::with_seed(1), Model::default());
    let engine = table.open();
    // Random, so that the server cannot compress it into an index entry.
    let mut stem = vec![1; 16 << 10];
    random.fill(&mut stem[1..]);
    let key = |random: &mut Rng| {
        let mut key = stem[..[2398, 2399, 2400, 2401, 9000, 16_381][random.usize(..6)]].to_vec();
        key.extend((0..random.usize(..4)).map(|_| [0, 7, 255][random.usize(..3)]));
        key
    };
    for round in 0..6_u8 {
        let mut change = || (key(&mut random).into(), (random.u8(..4) > 0).then(|| [round].into()));
        let changes: Batch = (0..100).map(|_| change()).collect();
        write(&engine, Full, &changes).unwrap();
        model.apply(&changes);
        if round % 2 == 1 {
            engine.compact(Duration::ZERO).unwrap();
        }
        let snapshot = engine.snapshot().unwrap();
        for _ in 0..10 {
            let (start, end) = (key(&mut random), key(&mut random));
            assert_eq!(read(&*snapshot, &start).unwrap().as_ref(), model.0.get(&start));
            let mut expected: Vec<_> = model.0.clone().into_iter().collect();
            expected.retain(|(key, _)| start <= *key && *key < end);
            for direction in [Forward, Reverse] {
                let span = Span { start: &start, end: &end };
                assert!(rows(&*snapshot, span, direction, usize::MAX).unwrap() == expected);
                expected.reverse();
            }
        }
    }
    assert_eq!(table.sql("SELECT count(*) FROM @"), model.0.len().to_string());
    assert_eq!(engine.verify().unwrap(), [""; 0]);
}

#[test]
fn a_batch_of_many_parts_is_stored_whole_or_not_at_all() {
    let table = Table::new();
    let engine = table.open();
    let size =
        |key: u32| if key == 5000 { 64 << 20 } else { [300_000, 3][usize::from(!key.is_multiple_of(500))] };
    let changes: Batch =
        (0..10_000_u32).map(|key| (key.to_be_bytes().into(), Some(vec![7; size(key)].into()))).collect();
    table.sql("ALTER TABLE @ ADD CONSTRAINT not_last CHECK (prefix <> '\\x0000270f')");
    assert!(matches!(write(&engine, Full, &changes), Err(Error::Unavailable(_))));
    assert_eq!(table.sql("SELECT count(*) FROM @"), "0");
    table.sql("ALTER TABLE @ DROP CONSTRAINT not_last");
    write(&engine, Full, &changes).unwrap();
    let (snapshot, mut model) = (engine.snapshot().unwrap(), Model::default());
    model.apply(&changes);
    snapshot.prefetch(&changes.keys().map(|key| &**key).collect::<Vec<_>>(), &[]).unwrap();
    assert!(model.0.iter().all(|(key, value)| read(&*snapshot, key).unwrap().as_ref() == Some(value)));
    assert!(Model::of(&*snapshot).unwrap() == model);
    assert!(engine.size_on_disk().unwrap() > 300_000);
    write(&engine, Full, &changes.into_keys().map(|key| (key, None)).collect()).unwrap();
    drop(snapshot);
    engine.compact(Duration::ZERO).unwrap();
    assert_eq!(table.sql("SELECT count(*) FROM @"), "0");
}

#[test]
fn what_was_prefetched_is_answered_without_the_server() {
    let table = Table::new();
    write(&table.open(), Full, &batch(&[("a", Some("1")), ("b", Some("2")), ("c", Some(""))])).unwrap();
    let engine = table.open();
    let snapshot = engine.snapshot().unwrap();
    let hints =
        [(Forward, 3), (Reverse, 1)].map(|(direction, rows)| ScanHint { span: EVERYTHING, direction, rows });
    snapshot.prefetch(&[b"a", b"absent", b"c"], &hints).unwrap();
    engine.close().unwrap();
    assert_eq!(read(&*snapshot, b"a").unwrap().unwrap(), b"1");
    assert_eq!(read(&*snapshot, b"absent").unwrap(), None);
    assert_eq!(read(&*snapshot, b"c").unwrap().unwrap(), b"");
    assert_eq!(rows(&*snapshot, EVERYTHING, Forward, usize::MAX).unwrap().len(), 3);
    assert_eq!(rows(&*snapshot, EVERYTHING, Reverse, 1).unwrap()[0].0, b"c");
    assert!(matches!(rows(&*snapshot, EVERYTHING, Reverse, 3), Err(Error::SnapshotExpired)));
}

#[test]
fn a_key_read_from_every_snapshot_costs_no_request_of_its_own() {
    let table = Table::new();
    let (engine, other) = (table.open(), table.open());
    for round in 0..10 {
        put(&other, "often", &round.to_string()).unwrap();
        assert_eq!(get(&engine, "often"), Some(round.to_string()));
        put(&engine, "unrelated", "v").unwrap();
        assert_eq!(get(&engine, "often"), Some(round.to_string()));
    }
    put(&other, "often", "last").unwrap();
    let after_theirs = engine.snapshot().unwrap();
    put(&engine, "unrelated", "v").unwrap();
    let after_ours = engine.snapshot().unwrap();
    engine.close().unwrap();
    for snapshot in [after_theirs, after_ours] {
        assert_eq!(read(&*snapshot, b"often").unwrap().unwrap(), b"last");
    }
}

#[test]
fn a_scan_goes_round_removed_keys_and_finds_what_any_client_puts_among_them() {
    for (direction, first) in [(Forward, 0), (Reverse, 3)] {
        let table = Table::new();
        let (engine, other) = (table.open(), table.open());
        let keys = |snapshot: &dyn Snapshot| -> Vec<_> {
            let found = rows(snapshot, EVERYTHING, direction, usize::MAX).unwrap();
            let mut keys: Vec<_> =
                found.into_iter().map(|(key, _)| String::from_utf8(key).unwrap()).collect();
            keys.sort();
            keys
        };
        let jobs = |value: Option<&[u8]>| -> Batch {
            (100..400).map(|n| (format!("k{n}").as_bytes().into(), value.map(Into::into))).collect()
        };
        write(&engine, Full, &jobs(Some(b""))).unwrap();
        let full = engine.snapshot().unwrap();
        write(&engine, Full, &jobs(None)).unwrap();
        put(&engine, "k200", "").unwrap();
        assert_eq!(keys(&*engine.snapshot().unwrap()), ["k200"]);
        // No commit lists these rows, so only a scan that crosses a gap would meet them.
        table.sql(
            "INSERT INTO @ SELECT key::bytea, '', 1, '', '' FROM unnest('{k150x,k350x}'::text[]) AS key",
        );
        put(&other, "k120", "").unwrap();
        put(&engine, "k380", "").unwrap();
        let before = engine.snapshot().unwrap();
        assert_eq!(keys(&*before), ["k120", "k200", "k380"]);
        put(&engine, "k390", "").unwrap();
        let (latest, all) = (engine.snapshot().unwrap(), ["k120", "k200", "k380", "k390"]);
        latest.prefetch(&[], &[ScanHint { span: EVERYTHING, direction, rows: 1 }]).unwrap();
        assert_eq!(rows(&*latest, EVERYTHING, direction, 1).unwrap()[0].0, all[first].as_bytes());
        assert_eq!(keys(&*latest), all);
        table.sql("DELETE FROM @ WHERE length(prefix) = 5");
        assert_eq!(keys(&*full).len(), 300);

        // Once the list of another client's keys has been collected, nothing is known to be empty.
        drop((full, before, latest));
        put(&other, "k130", "").unwrap();
        put(&other, "k330", "").unwrap();
        table.sql("UPDATE \"@$head\" SET number = 7 WHERE name = 'floor'; DELETE FROM \"@$commits\" WHERE number = 7");
        assert_eq!(keys(&*engine.snapshot().unwrap()), ["k120", "k130", "k200", "k330", "k380", "k390"]);
    }
}
