//! Accounts whose sum never changes, and a count of each writer's commits.

use cairnkv_engine::conformance::{read, update};
use cairnkv_engine::{Batch, Durability, Engine, Result, Snapshot};

const ACCOUNTS: u8 = 8;

fn number(snapshot: &dyn Snapshot, key: [u8; 2]) -> i64 {
    read(snapshot, &key).unwrap().map_or(0, |value| i64::from_le_bytes(value.try_into().unwrap()))
}

pub fn commits(snapshot: &dyn Snapshot, writer: usize) -> u64 {
    number(snapshot, [b'w', writer as u8]) as u64
}

/// Also stores `ballast` bytes that do not compress. Returns the writer's count.
pub fn transfer(engine: &dyn Engine, writer: usize, ballast: usize) -> Result<u64> {
    let mut count = 0;
    update(engine, Durability::Full, |snapshot| {
        count = commits(&*snapshot, writer) + 1;
        let from = fastrand::u8(..ACCOUNTS);
        let steps = [([b'a', from], -7), ([b'a', (from + 1) % ACCOUNTS], 7), ([b'w', writer as u8], 1)];
        let mut batch =
            Batch::from(steps.map(|(key, step)| {
                (key.into(), Some((number(&*snapshot, key) + step).to_le_bytes().into()))
            }));
        let mut bytes = vec![0; ballast];
        fastrand::fill(&mut bytes);
        batch.insert([b'b', count as u8].into(), Some(bytes.into()));
        batch
    })?;
    Ok(count)
}

/// The commit after the last acknowledged one may be there too.
pub fn check(engine: &dyn Engine, writer: usize, acknowledged: u64) {
    let snapshot = engine.snapshot().unwrap();
    assert_eq!((0..ACCOUNTS).map(|account| number(&*snapshot, [b'a', account])).sum::<i64>(), 0);
    let stored = commits(&*snapshot, writer);
    assert!(
        (acknowledged..=acknowledged + 1).contains(&stored),
        "{stored} stored, {acknowledged} acknowledged"
    );
}
