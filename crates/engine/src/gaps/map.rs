//! A bounded set of key ranges that are known to be empty.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::{Bytes, Direction, Span};

const MAX_BYTES: usize = 2 << 20;
/// What a gap takes beyond its two keys.
const GAP_BYTES: usize = 128;
/// A put splits a gap in two, since either side may be the one with the removed rows. After this many splits
/// only one side stays, or filling a gap would leave a new one between any two rows.
const MAX_SPLITS: u8 = 3;
/// A snapshot that is this many commits behind may lose the use of a gap to a merge.
const OLD_AGE: u64 = 1024;

#[derive(Clone)]
struct Gap {
    start: Bytes,
    /// It is empty from this commit on.
    since: u64,
    /// The least `since` of the gaps that were merged into it.
    earliest: u64,
    splits: u8,
    /// Which end the last put moved. Ascending puts keep moving the start, and descending ones the end.
    was_cut_at_start: bool,
    /// The count of inserts when the last one reached it.
    touched: u64,
}

/// Ranges without rows, each from some commit on. Forgetting one is always safe.
#[derive(Clone, Default)]
pub struct GapMap {
    /// No two overlap.
    by_end: BTreeMap<Bytes, Gap>,
    bytes: usize,
    inserts: u64,
}

/// The least key above `key`.
pub(super) fn after(key: &[u8]) -> Bytes {
    key.iter().copied().chain([0]).collect()
}

/// The start and end of what a scan of `span` passes between two rows. `None` stands for an edge of the span.
pub fn between(
    span: Span<'_>,
    direction: Direction,
    last: Option<&[u8]>,
    next: Option<&[u8]>,
) -> (Bytes, Bytes) {
    let (below, above) = if direction == Direction::Forward { (last, next) } else { (next, last) };
    (below.map_or_else(|| span.start.into(), after), above.unwrap_or(span.end).into())
}

impl GapMap {
    /// Whether it knows no gap.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_end.is_empty()
    }

    fn ending_after<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = (&'a Bytes, &'a Gap)> + use<'a> {
        self.by_end.range::<[u8], _>((Excluded(key), Unbounded))
    }

    /// The start and end of the first run of adjoining gaps that a scan of `span` at commit `sequence` meets.
    /// The run may reach beyond the span.
    pub fn first(&self, span: Span<'_>, direction: Direction, sequence: u64) -> Option<(Bytes, Bytes)> {
        let usable = |(end, gap): (&Bytes, &Gap)| gap.since <= sequence && **end > *span.start;
        let (mut start, mut end);
        if direction == Direction::Forward {
            let gaps = self.ending_after(span.start).take_while(|(_, gap)| *gap.start < *span.end);
            let mut gaps = gaps.filter(|gap| usable(*gap));
            (start, end) = gaps.next().map(|(end, gap)| (&gap.start, end))?;
            while let Some((further, _)) = gaps.next().filter(|(_, gap)| gap.start == *end) {
                end = further;
            }
        } else {
            let across = self.ending_after(span.end).next().filter(|(_, gap)| *gap.start < *span.end);
            let below = self.by_end.range::<[u8], _>((Unbounded, Included(span.end))).rev();
            let gaps = across.into_iter().chain(below.take_while(|(end, _)| ***end > *span.start));
            let mut gaps = gaps.filter(|gap| usable(*gap));
            (start, end) = gaps.next().map(|(end, gap)| (&gap.start, end))?;
            while let Some((_, further)) = gaps.next().filter(|(end, _)| *end == start) {
                start = &further.start;
            }
        }
        Some((start.clone(), end.clone()))
    }

    /// Notes that `span` is empty from commit `since` on. `newest` is the last commit.
    pub fn insert(&mut self, span: Span<'_>, since: u64, newest: u64) {
        if span.is_empty() {
            return;
        }
        self.inserts += 1;
        let touched = self.inserts;
        let hole = |start| Gap { start, since, earliest: since, splits: 0, was_cut_at_start: false, touched };
        let known = self.ending_after(span.start).take_while(|(_, gap)| *gap.start < *span.end);
        let known: Vec<_> = known.map(|(end, _)| end.clone()).collect();
        let (mut run, mut reached) = (Vec::new(), Bytes::from(span.start));
        for end in known {
            let Some(gap) = self.remove(&end) else { continue };
            if reached < gap.start {
                run.push((gap.start.clone(), hole(reached)));
            }
            reached = end.clone();
            run.push((end, Gap { touched, splits: 0, ..gap }));
        }
        if *reached < *span.end {
            run.push((span.end.into(), hole(reached)));
        }
        // A merged gap serves only the snapshots that both parts serve. Merging parts of about the same age
        // keeps a run short, and leaves a snapshot that is n commits behind about n commits' removals to pass.
        run.dedup_by(|(end, gap), (merged_end, merged)| {
            let (since, earliest) = (gap.since.max(merged.since), gap.earliest.min(merged.earliest));
            let age = newest.saturating_sub(since);
            let is_merged = age >= OLD_AGE || since - earliest <= age;
            if is_merged {
                (*merged_end, merged.since, merged.earliest) = (end.clone(), since, earliest);
            }
            is_merged
        });
        run.into_iter().for_each(|(end, gap)| self.add(end, gap));
        self.trim();
    }

    /// Notes that each of `keys`, which must ascend, may have a row from now on.
    pub fn cut<'a>(&mut self, keys: impl IntoIterator<Item = &'a [u8]>) {
        let mut keys = keys.into_iter().peekable();
        while let Some(key) = keys.next() {
            let Some((end, gap)) = self.ending_after(key).next() else { break };
            if *key < *gap.start {
                while keys.next_if(|key| **key < *gap.start).is_some() {}
                continue;
            }
            let end = end.clone();
            let Some(gap) = self.remove(&end) else { break };
            let (keeps_both, splits) = (gap.splits < MAX_SPLITS, gap.splits.saturating_add(1));
            if keeps_both || gap.was_cut_at_start {
                self.add(end, Gap { start: after(key), splits, was_cut_at_start: true, ..gap });
            }
            if keeps_both || !gap.was_cut_at_start {
                self.add(key.into(), Gap { splits, was_cut_at_start: false, ..gap });
            }
        }
        self.trim();
    }

    fn add(&mut self, end: Bytes, gap: Gap) {
        if gap.start < end {
            self.bytes += GAP_BYTES + gap.start.len() + end.len();
            self.by_end.insert(end, gap);
        }
    }

    fn remove(&mut self, end: &[u8]) -> Option<Gap> {
        let gap = self.by_end.remove(end)?;
        self.bytes -= GAP_BYTES + gap.start.len() + end.len();
        Some(gap)
    }

    /// Once it is full, forgets the half that has gone longest without growing.
    fn trim(&mut self) {
        if self.bytes <= MAX_BYTES {
            return;
        }
        let mut gaps: Vec<_> = self.by_end.iter().map(|(end, gap)| (gap.touched, end.clone())).collect();
        gaps.sort_unstable();
        for (_, end) in gaps {
            if self.bytes > MAX_BYTES / 2 {
                self.remove(&end);
            }
        }
    }
}

/// The parts of a span that lie between its gaps, in the order of a scan.
pub struct Pieces<'a> {
    span: Span<'a>,
    direction: Direction,
    /// The far edge of the last gap that was passed.
    reached: Option<Bytes>,
    /// The start and end of the gap behind the piece that was given out last.
    gap: Option<(Bytes, Bytes)>,
    has_begun: bool,
}

impl<'a> Pieces<'a> {
    /// Starts before the first piece of `span`.
    #[inline]
    pub fn of(span: Span<'a>, direction: Direction) -> Self {
        Self { span, direction, reached: None, gap: None, has_begun: false }
    }

    /// The next piece, which may be empty. `first_gap` answers as [`GapMap::first`] does.
    #[inline]
    pub fn next(&mut self, first_gap: impl FnOnce(Span<'_>) -> Option<(Bytes, Bytes)>) -> Option<Span<'_>> {
        let is_forward = self.direction == Direction::Forward;
        if std::mem::replace(&mut self.has_begun, true) {
            self.reached = Some(self.gap.take().map(|(start, end)| if is_forward { end } else { start })?);
        }
        let rest = match &self.reached {
            Some(start) if is_forward => Span { start, ..self.span },
            Some(end) => Span { end, ..self.span },
            None => self.span,
        };
        if rest.is_empty() {
            return None;
        }
        self.gap = first_gap(rest);
        Some(match &self.gap {
            Some((end, _)) if is_forward => Span { end, ..rest },
            Some((_, start)) => Span { start, ..rest },
            None => rest,
        })
    }
}
