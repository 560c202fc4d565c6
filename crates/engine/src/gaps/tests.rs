use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, ControlFlow};
use std::time::{Duration, Instant};

use super::*;
use crate::Visitor;

const ALL: Span<'static> = Span { start: &[], end: &[0xff] };
const DIRECTIONS: [Direction; 2] = [Direction::Forward, Direction::Reverse];

/// An engine that keeps its removed rows, and is slow to pass each.
struct Marked {
    is_live: BTreeMap<[u8; 5], bool>,
    sequence: u64,
    gaps: Gaps,
    passed: Cell<usize>,
}

fn key(queue: u8, number: u32) -> [u8; 5] {
    let [a, b, c, d] = number.to_be_bytes();
    [queue, a, b, c, d]
}

impl Marked {
    fn new() -> Self {
        Self { is_live: BTreeMap::new(), sequence: 0, gaps: Gaps::new(0), passed: Cell::new(0) }
    }

    fn set(&mut self, key: [u8; 5], is_live: bool) {
        self.sequence += 1;
        self.gaps.commit(self.sequence, is_live.then_some(&key[..]).into_iter());
        self.is_live.insert(key, is_live);
    }

    fn read(&self, span: Span<'_>, direction: Direction, limit: usize) -> Vec<[u8; 5]> {
        let source = |piece: Span<'_>, visit: &mut Visitor<'_>| {
            let mut rows =
                self.is_live.range::<[u8], _>((Bound::Included(piece.start), Bound::Excluded(piece.end)));
            while let Some((key, is_live)) =
                if direction == Direction::Forward { rows.next() } else { rows.next_back() }
            {
                if !is_live {
                    self.passed.set(self.passed.get() + 1);
                    let started = Instant::now();
                    while started.elapsed() < Duration::from_micros(2) {}
                } else if visit(key, &[]).is_break() {
                    break;
                }
            }
            Ok(())
        };
        let mut found = Vec::new();
        let mut visit = |key: &[u8], _: &[u8]| {
            found.push(key.try_into().unwrap());
            if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        self.gaps.scan(self.sequence, span, direction, &mut visit, &source).unwrap();
        found
    }
}

#[test]
fn taking_from_a_queue_passes_few_removed_rows_however_many_there_are() {
    const JOBS: u32 = 3000;
    for (direction, backlog, stuck) in
        [(0, 100, 0), (1, 100, 0), (0, 0, 0), (1, 0, 0), (0, 100, 2), (1, 0, 2)]
    {
        let (direction, mut engine) = (DIRECTIONS[direction], Marked::new());
        let job = |queue, n: u32| key(queue, if direction == Direction::Forward { n } else { !n });
        for queue in 0..2 {
            (0..stuck + backlog).for_each(|n| engine.set(job(queue, n), true));
        }
        for (n, queue) in (stuck..JOBS).flat_map(|n| [(n, 0), (n, 1)]) {
            engine.set(job(queue, n + backlog), true);
            let found =
                engine.read(Span { start: &[queue], end: &[queue + 1] }, direction, stuck as usize + 2);
            assert_eq!(found[stuck as usize], job(queue, n));
            engine.set(job(queue, n), false);
        }
        // Without gaps it is 1,500 for each take.
        let passed = engine.passed.get() / (2 * JOBS as usize);
        assert!(passed < 100, "{passed} for each take, {direction:?}, {backlog} waiting, {stuck} stuck");
    }
}

#[test]
fn filling_a_gap_leaves_few_pieces() {
    let mut map = GapMap::default();
    map.insert(ALL, 0, 0);
    (0..1000).for_each(|n| map.cut([&key(1, n)[..]]));
    let (mut pieces, mut count) = (Pieces::of(ALL, Direction::Forward), 0);
    while pieces.next(|rest| map.first(rest, Direction::Forward, 0)).is_some() {
        count += 1;
    }
    assert_eq!(count, 4);
}

#[test]
fn a_snapshot_that_is_a_little_behind_keeps_most_of_a_growing_gap() {
    let mut map = GapMap::default();
    (1..=5000).for_each(|n| map.insert(Span { start: &[], end: &key(0, n) }, n.into(), n.into()));
    let (start, end) = map.first(ALL, Direction::Forward, 4990).unwrap();
    assert!(start.is_empty() && *end >= key(0, 4970)[..] && *end <= key(0, 4990)[..]);
}

#[test]
fn no_gap_hides_a_row_from_any_snapshot() {
    let mut skipped = 0;
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (gaps, mut commits) = (Gaps::new(0), vec![BTreeSet::<Vec<u8>>::new()]);
        let any_key = |random: &mut fastrand::Rng| [random.u8(..24), 0][..random.usize(1..=2)].to_vec();
        for _ in 0..400 {
            let mut rows = commits[commits.len() - 1].clone();
            rows.retain(|_| random.u8(..4) > 0);
            let puts: BTreeSet<_> = (0..random.u8(..3)).map(|_| any_key(&mut random)).collect();
            gaps.commit(commits.len() as u64, puts.iter().map(|key| &key[..]));
            commits.push(&rows | &puts);
            for _ in 0..4 {
                let sequence = random.usize(commits.len().saturating_sub(6)..commits.len());
                let (start, end) = (any_key(&mut random), any_key(&mut random));
                let (span, direction) = (Span { start: &start, end: &end }, DIRECTIONS[random.usize(..2)]);
                let count = |span: Span<'_>| {
                    commits[sequence].iter().filter(|key| (span.start..span.end).contains(&&key[..])).count()
                };
                let (mut pieces, mut found) = (Pieces::of(span, direction), 0);
                while let Some(piece) = pieces.next(|rest| gaps.first(rest, direction, sequence as u64)) {
                    found += count(piece);
                    skipped += usize::from(piece != span);
                }
                assert_eq!(found, count(span), "seed {seed}");
                if found == 0 {
                    gaps.learn(span, sequence as u64);
                }
            }
        }
    }
    assert!(skipped > 1000);
}

#[test]
fn nothing_is_learnt_from_before_a_commit_that_was_too_large_to_keep() {
    let gaps = Gaps::new(0);
    gaps.learn(Span { start: &[0], end: &[1] }, 0);
    let keys: Vec<_> = (0..100_000).map(|n| key(2, n)).collect();
    gaps.commit(1, keys.iter().map(|key| &key[..]));
    let tail = Span { start: &keys[99_000], end: &[3] };
    gaps.learn(tail, 0);
    assert_eq!(gaps.first(tail, Direction::Forward, 1), None);
}
