//! A transaction's scans do not pass the rows that it has removed again and again.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use cairnkv_core::*;

use crate::support::{Exposed, create, encode, put, reply, write};

const ALL: Span<'static> = Span { start: &[], end: &[0xff] };
const DIRECTIONS: [Direction; 2] = [Direction::Forward, Direction::Reverse];

fn filled(database: &Database, count: u16) -> StoreId {
    let (store, keys) = (create(database, "jobs"), (0..count).map(u16::to_be_bytes).collect::<Vec<_>>());
    write(database, &keys.iter().map(|key| put(store, key, b"")).collect::<Vec<_>>()).unwrap();
    store
}

fn first(transaction: &mut Transaction, store: StoreId, direction: Direction, limit: usize) -> Vec<u16> {
    let mut keys = Vec::new();
    let visit = |key: &[u8], _: Record<'_>| {
        keys.push(u16::from_be_bytes(key.try_into().unwrap()));
        if keys.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    transaction.read(|view| view.scan(store, ALL, direction, visit)).unwrap();
    keys
}

fn delete(transaction: &mut Transaction, store: StoreId, key: u16) {
    let op = Op::Delete { store, key: &key.to_be_bytes(), condition: Condition::default() };
    transaction.write(&encode(&[op])).unwrap();
}

fn commit(mut transaction: Transaction) -> Result<f64> {
    let (reply, answer) = reply();
    transaction.commit(None, reply).unwrap();
    answer.recv().unwrap()
}

#[test]
fn taking_the_first_key_many_times_reads_and_validates_few_rows_for_each() {
    for (direction, stuck) in [(0, 0), (1, 0), (0, 2), (1, 2)] {
        let (database, engine) = Exposed::database();
        let store = filled(&database, 3000);
        let mut transaction = database.begin(false).unwrap();
        for _ in 0..2000 {
            let key = first(&mut transaction, store, DIRECTIONS[direction], stuck + 1)[stuck];
            delete(&mut transaction, store, key);
        }
        // This makes the commit check the ranges.
        write(&database, &[put(store, &[500_u16, 2500][1 - direction].to_be_bytes(), b"")]).unwrap();
        commit(transaction).unwrap();
        let scanned = engine.scanned.load(Relaxed);
        assert!((2000..2000 * 15).contains(&scanned), "{scanned} rows");
    }
}

#[test]
fn a_key_that_appears_among_the_taken_ones_is_a_conflict() {
    for at in 0..40_u16 {
        let (database, _) = Exposed::database();
        let store = filled(&database, 50);
        let mut transaction = database.begin(false).unwrap();
        // A clear reads nothing, so what it finds removed must not count as read.
        let span = Span { start: &[], end: &20_u16.to_be_bytes() };
        transaction.write(&encode(&[Op::Clear { store, span }, Op::Clear { store, span }])).unwrap();
        for key in 20..=40 {
            assert_eq!(first(&mut transaction, store, Direction::Forward, 1), [key]);
            delete(&mut transaction, store, key);
        }
        write(&database, &[put(store, &[0, at as u8, 1], b"")]).unwrap();
        assert!(matches!(commit(transaction), Err(Error::Conflict { .. })), "after {at}");
    }
}

#[test]
fn scans_see_rows_that_are_put_back_or_rolled_back_and_forks_keep_theirs() {
    for seed in 0..20 {
        let (mut random, (database, _)) = (fastrand::Rng::with_seed(seed), Exposed::database());
        let (store, mut model) = (filled(&database, 300), (0..300).collect::<BTreeSet<u16>>());
        let (mut transaction, mut saved, mut forks) =
            (database.begin(false).unwrap(), Vec::new(), Vec::new());
        for _ in 0..600 {
            match random.u8(..40) {
                0..3 => {
                    let key = random.u16(..300);
                    transaction.write(&encode(&[put(store, &key.to_be_bytes(), b"")])).unwrap();
                    model.insert(key);
                }
                3 => {
                    transaction.begin_savepoint().unwrap();
                    saved.push(model.clone());
                }
                4 if !saved.is_empty() => {
                    transaction.end_savepoint(false);
                    model = saved.pop().unwrap();
                }
                5..10 => forks.push((transaction.fork().unwrap(), model.clone())),
                10..20 => {
                    for (mut fork, model) in forks.drain(..forks.len().min(1)) {
                        assert_eq!(first(&mut fork, store, Direction::Forward, 300), Vec::from_iter(model));
                    }
                }
                _ => {
                    let (direction, limit) = (random.usize(..2), random.usize(1..3));
                    let mut expected = Vec::from_iter(model.iter().copied());
                    if direction == 1 {
                        expected.reverse();
                    }
                    expected.truncate(limit);
                    assert_eq!(first(&mut transaction, store, DIRECTIONS[direction], limit), expected);
                    if let Some(key) = expected.pop() {
                        delete(&mut transaction, store, key);
                        model.remove(&key);
                    }
                }
            }
        }
    }
}
