//! A local engine's scan, which goes round the known gaps and finds new ones.
//!
//! fjall does not tell how many removed rows it has passed, so gaps are found by the clock. That decides only
//! what is worth remembering, and never an answer.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::map::after;
use super::{Gaps, Pieces, between};
use crate::{Bytes, Direction, Result, ScanHint, Snapshot, Span, Visitor};

/// A wait for a row is slow once it exceeds a few seeks by this much.
const SLOW_NANOS: u64 = 24_000;
/// What a scan may spend on each row that it visits.
const ROW_NANOS: u64 = 1000;
/// Timing a row costs about a tenth of this, so the search for gaps adds a tenth to the time that was lost.
const NANOS_PER_TIMED_ROW: u64 = 500;
const MAX_TIMED_ROWS: u64 = 1 << 16;
const MAX_GAPS_PER_SCAN: usize = 256;

/// Scans the engine itself.
type Source<'a> = dyn Fn(Span<'_>, &mut Visitor<'_>) -> Result<()> + 'a;

/// Decides when scans time each of their rows. Threads may overwrite each other's updates, which does no harm.
#[derive(Default)]
pub(super) struct Meter {
    /// How many more rows to time. Slow scans add to it.
    rows_to_time: AtomicU64,
    /// What a scan costs that meets nothing.
    seek_nanos: AtomicU64,
}

fn nanos_since(start: Instant) -> u64 {
    start.elapsed().as_nanos() as u64
}

impl Meter {
    fn slow_nanos(&self) -> u64 {
        SLOW_NANOS + 3 * self.seek_nanos.load(Relaxed)
    }

    fn note_scan(&self, nanos: u64, rows: u64) {
        let is_slow = nanos > self.slow_nanos() + rows * ROW_NANOS;
        let earned = if is_slow { (nanos - rows * ROW_NANOS) / NANOS_PER_TIMED_ROW } else { 0 };
        let before = self.rows_to_time.load(Relaxed);
        if before > 0 || is_slow {
            self.rows_to_time.store((before.saturating_sub(rows + 1) + earned).min(MAX_TIMED_ROWS), Relaxed);
        }
    }

    /// It rises slowly, since any one seek may have been interrupted.
    fn note_seek(&self, nanos: u64) {
        self.seek_nanos.store(nanos.min(2 * self.seek_nanos.load(Relaxed) + SLOW_NANOS / 4), Relaxed);
    }
}

struct Scan<'a> {
    gaps: &'a Gaps,
    sequence: u64,
    direction: Direction,
    source: &'a Source<'a>,
}

impl Gaps {
    /// Visits the rows of `span` in commit `sequence`, which `source` reads in `direction`.
    pub(crate) fn scan(
        &self,
        sequence: u64,
        span: Span<'_>,
        direction: Direction,
        visit: &mut Visitor<'_>,
        source: &Source<'_>,
    ) -> Result<()> {
        let scan = Scan { gaps: self, sequence, direction, source };
        let (started, mut rows, mut slow) = (Instant::now(), 0, Vec::new());
        let counted = |key: &[u8], value: &[u8]| {
            rows += 1;
            visit(key, value)
        };
        match self.meter.rows_to_time.load(Relaxed) {
            0 => scan.skipping(span, counted).map(drop)?,
            _ => slow = scan.timed(span, counted)?,
        }
        self.meter.note_scan(nanos_since(started), rows);
        // The caller has its rows, so a failure here is not its concern.
        slow.iter().for_each(|(start, end)| drop(scan.learn_if_slow(Span { start, end })));
        Ok(())
    }
}

impl Scan<'_> {
    #[inline]
    fn skipping(
        &self,
        span: Span<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let (mut pieces, mut flow) = (Pieces::of(span, self.direction), ControlFlow::Continue(()));
        while flow.is_continue()
            && let Some(piece) = pieces.next(|rest| self.gaps.first(rest, self.direction, self.sequence))
        {
            if !piece.is_empty() {
                (self.source)(piece, &mut |key, value| {
                    flow = visit(key, value);
                    flow
                })?;
            }
        }
        Ok(flow)
    }

    /// Returns the start and end of each stretch between two rows that was slow to cross.
    fn timed(
        &self,
        span: Span<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let (mut slow, slow_nanos) = (Vec::new(), self.gaps.meter.slow_nanos());
        let mut note = |last: Option<&[u8]>, next: Option<&[u8]>, waiting_since| {
            if nanos_since(waiting_since) > slow_nanos && slow.len() < MAX_GAPS_PER_SCAN {
                slow.push(between(span, self.direction, last, next));
            }
        };
        let (mut last, mut waiting_since) = (None::<Vec<u8>>, Instant::now());
        let flow = self.skipping(span, |key, value| {
            note(last.as_deref(), Some(key), waiting_since);
            key.clone_into(last.get_or_insert_default());
            let flow = visit(key, value);
            waiting_since = Instant::now();
            flow
        })?;
        if flow.is_continue() {
            note(last.as_deref(), None, waiting_since);
        }
        Ok(slow)
    }

    /// Crosses `stretch` again, since the first time may have waited for the disk or for a core.
    fn learn_if_slow(&self, stretch: Span<'_>) -> Result<()> {
        let started = Instant::now();
        let is_empty = self.skipping(stretch, |_, _| ControlFlow::Break(()))?.is_continue();
        let nanos = nanos_since(started);
        if !is_empty || nanos < SLOW_NANOS / 2 {
            return Ok(());
        }
        let (one_key, started) = (Span { start: stretch.start, end: &after(stretch.start) }, Instant::now());
        (self.source)(one_key, &mut |_, _| ControlFlow::Break(()))?;
        let seek_nanos = nanos_since(started);
        self.gaps.meter.note_seek(seek_nanos);
        if nanos > SLOW_NANOS / 2 + 2 * seek_nanos {
            self.gaps.learn(stretch, self.sequence);
        }
        Ok(())
    }
}

/// `base`, which holds the commits up to `sequence`, with scans that go round the gaps.
pub(crate) struct SkippingSnapshot {
    pub base: Arc<dyn Snapshot>,
    pub gaps: Arc<Gaps>,
    pub sequence: u64,
}

impl Snapshot for SkippingSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.base.get(key, found)
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        let source = |piece: Span<'_>, visit: &mut Visitor<'_>| self.base.scan(piece, direction, visit);
        self.gaps.scan(self.sequence, span, direction, visit, &source)
    }

    fn prefetch(&self, keys: &[&[u8]], scans: &[ScanHint<'_>]) -> Result<()> {
        self.base.prefetch(keys, scans)
    }
}
