//! Reads from one committed state of the tree.

use std::ops::{Bound, ControlFlow};

use redb::{AccessGuard, ReadOnlyTable, ReadableTable, ReadableTableMetadata};

use super::guard::guarded;
use super::row_key::{RowKey, order};
use crate::wal::BaseSnapshot;
use crate::{Direction, Error, Result, Snapshot, Span, Visitor, prefetch_span};

/// A page keeps its values together, so the next rows' lie within this distance.
const SCAN_FETCH_BYTES: usize = 512;

pub(crate) struct TreeSnapshot(ReadOnlyTable<RowKey, &'static [u8]>);

impl TreeSnapshot {
    pub(super) fn new(table: ReadOnlyTable<RowKey, &'static [u8]>) -> Self {
        Self(table)
    }
}

impl BaseSnapshot for TreeSnapshot {
    fn rows(&self) -> Result<usize> {
        guarded(|| Ok(self.0.len()? as usize))
    }

    fn scan_after(&self, reached: &mut Vec<u8>, visit: &mut Visitor<'_>) -> Result<ControlFlow<()>> {
        let start = reached.clone();
        let mut rows = guarded(|| Ok(self.0.range((Bound::Excluded(&start[..]), Bound::Unbounded))?))?;
        while let Some((key, value)) = guarded(|| Ok(rows.next().transpose()?))? {
            let (key, value) = guarded(|| Ok((key.value(), value.value())))?;
            if key <= &reached[..] {
                return Err(out_of_order());
            }
            key.clone_into(reached);
            if visit(key, value).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

impl Snapshot for TreeSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = guarded(|| Ok(self.0.get(key)?))? {
            found(guarded(|| Ok(value.value()))?);
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let mut rows = guarded(|| Ok(self.0.range(span.start..span.end)?))?;
        let mut step = || match direction {
            Direction::Forward => rows.next(),
            Direction::Reverse => rows.next_back(),
        };
        // A damaged pointer leads to rows that pass their checksums but belong elsewhere, even in another
        // store. Each key must lie between the last and the span's far end, so none strays or repeats.
        let mut last: Option<AccessGuard<'_, RowKey>> = None;
        while let Some((held, value)) = guarded(|| Ok(step().transpose()?))? {
            let (key, value, before) =
                guarded(|| Ok((held.value(), value.value(), last.as_ref().map(AccessGuard::value))))?;
            let next_values = match direction {
                Direction::Forward => value.as_ptr(),
                Direction::Reverse => value.as_ptr_range().end.wrapping_sub(SCAN_FETCH_BYTES),
            };
            prefetch_span(next_values, SCAN_FETCH_BYTES);
            let is_in_place = match (direction, before) {
                (_, None) => span.start <= key && key < span.end,
                (Direction::Forward, Some(before)) => {
                    order(before, key).is_lt() && order(key, span.end).is_lt()
                }
                (Direction::Reverse, Some(before)) => {
                    order(span.start, key).is_le() && order(key, before).is_lt()
                }
            };
            if !is_in_place {
                return Err(out_of_order());
            }
            if visit(key, value).is_break() {
                break;
            }
            last = Some(held);
        }
        Ok(())
    }
}

#[cold]
fn out_of_order() -> Error {
    Error::Corrupted("the keys of the tree are out of order".into())
}
