//! Picks the values that a dictionary is trained on, evenly from all of a store or from its two ends.

use std::ops::ControlFlow;

use cairnkv_engine::{Direction, Span};

use super::read;
use crate::Result;
use crate::format::compression::MAX_BLOCK_BYTES;
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Key};
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;

/// The samples take between half of this and all of it, if the store has that much.
const SAMPLE_BYTES: usize = 5 << 20;
/// What a sample costs beside its bytes.
const SAMPLE_OVERHEAD: usize = 24;
/// The most that is read at each end, so that training costs the same on a store of any size.
const ROWS_AT_EACH_END: u64 = 100_000;
const BYTES_AT_EACH_END: usize = 16 << 20;
/// Each snapshot serves this many rows, so that none is held for long.
const ROWS_PER_SNAPSHOT: u64 = 4096;

/// Every `stride`th value of those that it has seen.
struct Samples {
    values: Vec<Vec<u8>>,
    bytes: usize,
    stride: u64,
    seen: u64,
    /// The number of values that were picked and their bytes, with those that were not kept.
    picked: (usize, usize),
}

/// What is left to read at one end.
struct End {
    direction: Direction,
    start: Key,
    end: Key,
    rows: u64,
    bytes: usize,
}

/// The samples, and the mean length of a value.
pub fn gather(db: &DatabaseInner, store: StoreId, records: u64) -> Result<(Vec<Vec<u8>>, f64)> {
    let mut samples = Samples { values: Vec::new(), bytes: 0, stride: 1, seen: 0, picked: (0, 0) };
    for direction in [Direction::Forward, Direction::Reverse] {
        let (start, end) = (keyspace::WHOLE.start.into(), keyspace::WHOLE.end.into());
        let mut end =
            End { direction, start, end, rows: ROWS_AT_EACH_END.min(records / 2), bytes: BYTES_AT_EACH_END };
        while end.rows > 0 && end.bytes > 0 {
            read(db, |view| samples.read_some(view, store, &mut end))?;
        }
    }
    Ok((samples.values, samples.picked.1 as f64 / samples.picked.0.max(1) as f64))
}

impl Samples {
    fn read_some(&mut self, view: &View<'_>, id: StoreId, left: &mut End) -> Result<()> {
        let (store, span) = (view.store(id)?, Span { start: &left.start, end: &left.end });
        let stopped_at = view.scan_space(store, store.space, span, left.direction, |key, record| {
            if self.seen.is_multiple_of(self.stride) {
                view.expand(store, key, record, |record| {
                    left.bytes = left.bytes.saturating_sub(record.value.len());
                    self.add(record.value);
                })?;
            } else {
                left.bytes = left.bytes.saturating_sub(record.value.len());
            }
            (self.seen, left.rows) = (self.seen + 1, left.rows - 1);
            let goes_on = left.bytes > 0 && !left.rows.is_multiple_of(ROWS_PER_SNAPSHOT);
            Ok(if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        match (stopped_at, left.direction) {
            (Some(key), Direction::Forward) => left.start = keyspace::after(&key),
            (Some(key), Direction::Reverse) => left.end = key,
            (None, _) => left.rows = 0,
        }
        Ok(())
    }

    fn add(&mut self, value: &[u8]) {
        self.picked = (self.picked.0 + 1, self.picked.1 + value.len());
        // A longer one is compressed without the dictionary.
        if value.len() > MAX_BLOCK_BYTES {
            return;
        }
        self.bytes += value.len() + SAMPLE_OVERHEAD;
        self.values.push(value.into());
        if self.bytes > SAMPLE_BYTES {
            self.values = std::mem::take(&mut self.values).into_iter().step_by(2).collect();
            self.bytes = self.values.iter().map(|value| value.len() + SAMPLE_OVERHEAD).sum();
            self.stride *= 2;
        }
    }
}
