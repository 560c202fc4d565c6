//! Takes a scan round the rows that its draft has removed, and finds further runs of them.

use cairnkv_engine::{Bytes, Direction, Span};

use super::View;
use crate::format::keyspace::{self, Bounds, Key};

/// A shorter run is cheaper to pass than to seek round.
const MIN_RUN: usize = 8;

/// One scan's part in [`RemovedRanges`](crate::state::removed::RemovedRanges).
pub(super) struct Removals<'a> {
    view: &'a View<'a>,
    span: Span<'a>,
    direction: Direction,
    is_noted: bool,
    /// Where the present run of removed rows begins, if not with the span, and how long it is.
    run: (Option<Key>, usize),
    has_met_row: bool,
    found: Vec<Bounds>,
}

impl<'a> Removals<'a> {
    #[inline]
    pub fn new(view: &'a View<'a>, span: Span<'a>, direction: Direction, is_noted: bool) -> Self {
        Self { view, span, direction, is_noted, run: (None, 0), has_met_row: false, found: Vec::new() }
    }

    /// The first known run in `rest`.
    #[inline]
    pub fn first(&self, rest: Span<'_>) -> Option<(Bytes, Bytes)> {
        self.view.draft?.removed.first(rest, self.direction, self.is_noted)
    }

    /// Hears of each row of the scan, with what the draft says of it.
    #[inline]
    pub fn pass(&mut self, row: &[u8], drafted: Option<&Option<Bytes>>) {
        let is_forward = self.direction == Direction::Forward;
        if let Some(None) = drafted {
            if self.has_met_row && self.run.1 == 0 {
                self.run.0 = Some(if is_forward { row.into() } else { keyspace::after(row) });
            }
            self.run.1 += 1;
        } else {
            if self.run.1 > 0 {
                self.end_run(if is_forward { row.into() } else { keyspace::after(row) });
            }
            self.has_met_row = true;
        }
    }

    fn end_run(&mut self, far: Key) {
        let (near, rows) = std::mem::take(&mut self.run);
        if rows >= MIN_RUN {
            self.found.push(match self.direction {
                Direction::Forward => Bounds { start: near.unwrap_or(self.span.start.into()), end: far },
                Direction::Reverse => Bounds { start: far, end: near.unwrap_or(self.span.end.into()) },
            });
        }
    }

    /// Keeps the runs that were found. A scan stops only at a row, so an open run reaches the end of the span.
    #[inline]
    pub fn finish(mut self) {
        let Some(draft) = self.view.draft else { return };
        if self.run.1 > 0 {
            let far = if self.direction == Direction::Forward { self.span.end } else { self.span.start };
            self.end_run(far.into());
        }
        self.found.iter().for_each(|run| draft.removed.insert(self.view.state, run.span(), self.is_noted));
    }
}
