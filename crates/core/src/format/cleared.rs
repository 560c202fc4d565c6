//! The ranges of a store that have been cleared, and whose records the sweeper has yet to remove.
//!
//! Invariant: a record that is written into such a range has a marker in the range's own space. So a
//! scan finds the records that are there without meeting those that are not.

use std::sync::{Arc, OnceLock};

use cairnkv_engine::Span;
use serde::{Deserialize, Serialize};

use crate::format::keyspace::Space;

/// Hides the records from `start` up to `end` that commit `through` or an earlier one wrote.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClearedRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub through: u64,
    /// Has an empty row under each key that has been written since.
    pub markers: Space,
}

impl ClearedRange {
    pub fn span(&self) -> Span<'_> {
        Span { start: &self.start, end: &self.end }
    }

    /// A transaction's own writes have version 0, and are newer than any range.
    pub fn hides(&self, version: u64) -> bool {
        (1..=self.through).contains(&version)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ClearedRanges {
    /// In order, and without overlaps.
    ranges: Vec<ClearedRange>,
    /// The hidden records plus the space's `purged`, once counted. Only another clear changes that sum.
    #[serde(skip)]
    pub total: Arc<OnceLock<u64>>,
}

impl ClearedRanges {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn all(&self) -> &[ClearedRange] {
        &self.ranges
    }

    #[inline]
    pub fn covering(&self, key: &[u8]) -> Option<&ClearedRange> {
        let at = self.ranges.partition_point(|range| *range.end <= *key);
        self.ranges.get(at).filter(|range| *range.start <= *key)
    }

    /// Whether a record, or a row that is derived from it, is hidden. Each goes by its own version.
    #[inline]
    pub fn hides(&self, key: &[u8], version: u64) -> bool {
        self.covering(key).is_some_and(|range| range.hides(version))
    }

    /// Cuts `span` at the ends of the ranges, and gives each part with the range that it lies in.
    pub fn split<'a>(&'a self, span: Span<'a>) -> Vec<(Span<'a>, Option<&'a ClearedRange>)> {
        let (mut parts, mut start) = (Vec::new(), span.start);
        for range in &self.ranges {
            let inside = Span { start: start.max(&range.start), end: span.end.min(&range.end) };
            if !inside.is_empty() {
                parts.extend([(Span { start, end: inside.start }, None), (inside, Some(range))]);
                start = inside.end;
            }
        }
        parts.push((Span { start, ..span }, None));
        parts.retain(|(part, _)| !part.is_empty());
        parts
    }

    /// The spaces of the markers. The two halves of a range that was cut share one.
    pub fn spaces(&self) -> Vec<Space> {
        let mut spaces: Vec<_> = self.ranges.iter().map(|range| range.markers).collect();
        spaces.sort_unstable();
        spaces.dedup();
        spaces
    }

    /// Adds the newest range, which takes the place of what it overlaps.
    pub fn insert(&mut self, new: ClearedRange) {
        self.remove(new.span());
        let at = self.ranges.partition_point(|range| range.start < new.start);
        self.ranges.insert(at, new);
        self.total = Arc::default();
    }

    /// Takes `span` out of the ranges.
    pub fn remove(&mut self, span: Span<'_>) {
        for range in std::mem::take(&mut self.ranges) {
            let below = Span { start: &range.start, end: span.start.min(&range.end) };
            let above = Span { start: span.end.max(&range.start), end: &range.end };
            for part in [below, above].into_iter().filter(|part| !part.is_empty()) {
                self.ranges.push(ClearedRange { start: part.start.into(), end: part.end.into(), ..range });
            }
        }
    }
}
