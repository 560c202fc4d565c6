//! A keyspace simple enough to be right, and random work to compare an engine with it.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{EVERYTHING, read, rows};
use crate::{Batch, Direction, Result, Snapshot, Span};

/// What an engine should hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model(pub BTreeMap<Vec<u8>, Vec<u8>>);

impl Model {
    /// The rows of `snapshot` within [`EVERYTHING`].
    pub fn of(snapshot: &dyn Snapshot) -> Result<Self> {
        Ok(Self(rows(snapshot, EVERYTHING, Direction::Forward, usize::MAX)?.into_iter().collect()))
    }

    /// Does what a commit of `batch` should.
    pub fn apply(&mut self, batch: &Batch) {
        for (key, value) in batch {
            match value {
                Some(value) => self.0.insert(key.to_vec(), value.to_vec()),
                None => self.0.remove(&**key),
            };
        }
    }

    pub(super) fn assert_scan(&self, snapshot: &dyn Snapshot, span: Span<'_>, limit: usize) {
        let inside = self.0.iter().filter(|(key, _)| span.start <= &key[..] && &key[..] < span.end);
        let mut expected: Vec<_> = inside.map(|(key, value)| (key.clone(), value.clone())).collect();
        for direction in [Direction::Forward, Direction::Reverse] {
            let found = rows(snapshot, span, direction, limit).unwrap();
            assert!(
                found == expected[..limit.min(expected.len())],
                "{direction:?} scan of {span:?}, limit {limit}"
            );
            expected.reverse();
        }
    }

    pub(super) fn assert_random_reads(&self, snapshot: &dyn Snapshot, random: &mut Rng) {
        for _ in 0..8 {
            let key = random_key(random);
            assert_eq!(read(snapshot, &key).unwrap().as_ref(), self.0.get(&key), "get of {key:?}");
        }
        let span = Span { start: &random_key(random), end: &random_key(random) };
        self.assert_scan(snapshot, span, [1, 7, usize::MAX][random.usize(..3)]);
    }
}

/// Keys that often collide, start one another, or differ only after a long prefix.
fn random_key(random: &mut Rng) -> Vec<u8> {
    let mut key = vec![b'p'; [0, 0, 14, 30][random.usize(..4)]];
    key.extend((0..random.usize(1..=4)).map(|_| [0, 1, b'a', b'p', 0xff][random.usize(..5)]));
    key
}

/// Puts and removals over a few thousand keys: mostly a handful, sometimes hundreds.
pub fn random_batch(random: &mut Rng) -> Batch {
    let count = if random.u8(..12) == 0 { random.usize(50..400) } else { random.usize(1..8) };
    let mut change = || {
        let length = if random.u8(..100) == 0 { random.usize(..10_000) } else { random.usize(..60) };
        let mut value = vec![0; length];
        random.fill(&mut value);
        (random_key(random).into(), (random.u8(..4) > 0).then(|| value.into()))
    };
    (0..count).map(|_| change()).collect()
}
