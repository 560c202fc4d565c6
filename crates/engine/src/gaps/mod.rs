//! Lets scans skip removed rows.
//!
//! An engine that keeps a mark for each removed row must pass those marks in every scan, so a queue would get
//! slower with each job. A _gap_ is a range that a scan found empty and slow to cross. Later scans go round it.
//!
//! Invariant: a gap is empty in every commit from its own up to the newest. So [`Gaps`] must hear of each commit
//! before a snapshot holds it. When commits are taken back or skipped, the engine starts a new [`Gaps`], and the
//! old one stays right for the snapshots that have it.

mod map;
mod scan;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

pub use self::map::{GapMap, Pieces, between};
use self::scan::Meter;
pub(crate) use self::scan::SkippingSnapshot;
use crate::{Bytes, Direction, Span};

/// The most that is kept of recent commits' keys.
const RECENT_BYTES: usize = 512 << 10;

/// The gaps of one line of commits.
pub struct Gaps {
    known: RwLock<Known>,
    /// Spares scans the lock until a scan has found a gap. Until then no keys are kept either.
    is_used: AtomicBool,
    meter: Meter,
}

struct Known {
    map: GapMap,
    newest: u64,
    /// What was put after commit `recent_from`, since a scan's snapshot is often a few commits behind.
    recent: VecDeque<Puts>,
    recent_from: u64,
    recent_bytes: usize,
}

/// The keys that the commits up to `sequence` put, in order.
struct Puts {
    sequence: u64,
    bytes: Vec<u8>,
    keys: Vec<Range<usize>>,
}

impl Puts {
    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes.len() + size_of_val(&self.keys[..])
    }

    fn within(&self, span: Span<'_>) -> impl Iterator<Item = &[u8]> {
        let place_of = |bound: &[u8]| self.keys.partition_point(|key| self.bytes[key.clone()] < *bound);
        self.keys[place_of(span.start)..place_of(span.end)].iter().map(|key| &self.bytes[key.clone()])
    }
}

impl Gaps {
    /// No gaps, after commit `newest`.
    pub fn new(newest: u64) -> Self {
        let (map, recent) = Default::default();
        let known = RwLock::new(Known { map, newest, recent, recent_from: newest, recent_bytes: 0 });
        Self { known, is_used: AtomicBool::new(false), meter: Meter::default() }
    }

    /// Hears of the commits up to `sequence`, with every key that they put, in order.
    pub fn commit<'a>(&self, sequence: u64, puts: impl Iterator<Item = &'a [u8]> + Clone) {
        let known = &mut *self.known.write();
        known.newest = sequence;
        if !self.is_used.load(Relaxed) {
            known.recent_from = sequence;
            return;
        }
        known.map.cut(puts.clone());
        let mut kept = Puts { sequence, bytes: Vec::new(), keys: Vec::new() };
        for key in puts {
            kept.keys.push(kept.bytes.len()..kept.bytes.len() + key.len());
            kept.bytes.extend_from_slice(key);
            // The loop below then drops it, with all before it.
            if kept.size() > RECENT_BYTES {
                break;
            }
        }
        known.recent_bytes += kept.size();
        known.recent.push_back(kept);
        while known.recent_bytes > RECENT_BYTES
            && let Some(oldest) = known.recent.pop_front()
        {
            known.recent_bytes -= oldest.size();
            known.recent_from = oldest.sequence;
        }
    }

    /// Notes that `span` was empty in commit `sequence`, unless that is too long ago to tell what came since.
    pub fn learn(&self, span: Span<'_>, sequence: u64) {
        let Known { map, newest, recent, recent_from, .. } = &mut *self.known.write();
        self.is_used.store(true, Relaxed);
        if span.is_empty() || !(*recent_from..=*newest).contains(&sequence) {
            return;
        }
        map.insert(span, sequence, *newest);
        let later = recent.partition_point(|puts| puts.sequence <= sequence);
        recent.range(later..).for_each(|puts| map.cut(puts.within(span)));
    }

    /// Like [`GapMap::first`].
    #[inline]
    pub fn first(&self, span: Span<'_>, direction: Direction, sequence: u64) -> Option<(Bytes, Bytes)> {
        if !self.is_used.load(Relaxed) {
            return None;
        }
        let known = self.known.read();
        known.map.first(span, direction, sequence).filter(|_| sequence <= known.newest)
    }
}
