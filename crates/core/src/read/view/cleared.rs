//! Reads around cleared ranges, at a cost that follows the records that are left.

use std::ops::ControlFlow;

use cairnkv_engine::{Bytes, Direction, Span};

use super::View;
use super::prefetch::PREFETCH_RECORDS;
use crate::Result;
use crate::format::catalog::Store;
use crate::format::cleared::ClearedRange;
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::{Record, damaged};

impl View<'_> {
    /// Like [`View::merge`], but may leave out the records that the cleared ranges of `store` hide.
    #[inline]
    pub(crate) fn merge_uncleared(
        &self,
        store: &Store,
        span: Span<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Option<&[u8]>, Option<&Option<Bytes>>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        match store.cleared.is_empty() {
            true => self.merge(span, direction, visit),
            false => self.merge_in_parts(store, span, direction, &mut visit),
        }
    }

    #[cold]
    fn merge_in_parts(
        &self,
        store: &Store,
        span: Span<'_>,
        direction: Direction,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let prefix = keyspace::row(store.space, &[]);
        let Some((start, end)) = span.start.strip_prefix(&prefix[..]).zip(span.end.strip_prefix(&prefix[..]))
        else {
            // The rows of an index, among which the hidden ones are scattered.
            return self.merge(span, direction, visit);
        };
        let mut parts = store.cleared.split(Span { start, end });
        if direction == Direction::Reverse {
            parts.reverse();
        }
        for (part, range) in parts {
            let mut flow = ControlFlow::Continue(());
            match range {
                Some(range) => flow = self.merge_marked(store, range, part, direction, visit)?,
                None => {
                    let bounds = Bounds::within(store.space, part);
                    self.merge(bounds.span(), direction, |row, committed, drafted| {
                        flow = visit(row, committed, drafted)?;
                        Ok(flow)
                    })?;
                }
            }
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Visits the rows of `part` that have been written since `range` was cleared.
    fn merge_marked(
        &self,
        store: &Store,
        range: &ClearedRange,
        part: Span<'_>,
        direction: Direction,
        visit: &mut Visit<'_>,
    ) -> Result<ControlFlow<()>> {
        let mut markers = Bounds::within(range.markers, part);
        loop {
            let (mut rows, mut stopped_at) = (Vec::new(), None::<Key>);
            self.merge(markers.span(), direction, |marker, _, _| {
                let (_, key) = keyspace::split(marker).ok_or_else(|| damaged(marker))?;
                rows.push(keyspace::row(store.space, key));
                stopped_at = (rows.len() == PREFETCH_RECORDS).then(|| marker.into());
                Ok(if stopped_at.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
            self.state.snapshot.prefetch(&rows.iter().map(|row| &row[..]).collect::<Vec<_>>(), &[])?;
            for row in &rows {
                let (drafted, mut flow) = (self.draft.and_then(|draft| draft.rows.get(&row[..])), None);
                self.state.snapshot.get(row, &mut |sealed| flow = Some(visit(row, Some(sealed), drafted)))?;
                let flow = flow.or_else(|| drafted.map(|_| visit(row, None, drafted))).transpose()?;
                if flow.is_some_and(|flow| flow.is_break()) {
                    return Ok(ControlFlow::Break(()));
                }
            }
            match (stopped_at, direction) {
                (Some(last), Direction::Forward) => markers.start = keyspace::after(&last),
                (Some(last), Direction::Reverse) => markers.end = last,
                (None, _) => return Ok(ControlFlow::Continue(())),
            }
        }
    }

    /// Like [`View::walk`], for rows of `store` or of one of its indexes, and may leave out cleared records.
    pub(crate) fn walk_uncleared(
        &self,
        store: &Store,
        span: Span<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.merge_uncleared(store, span, Direction::Forward, |row, committed, drafted| {
            drafted
                .map_or(committed, Option::as_deref)
                .map_or(Ok(ControlFlow::Continue(())), |sealed| visit(row, sealed))
        })
    }

    /// How many records the cleared ranges of `store` hide. Only the first call after a clear reads them.
    pub(crate) fn count_cleared(&self, store: &Store) -> Result<u64> {
        if store.cleared.is_empty() {
            return Ok(0);
        }
        let purged = self.space_stats(store.space)?.purged;
        if let Some(total) = store.cleared.total.get() {
            return Ok(total.saturating_sub(purged));
        }
        let mut hidden = 0;
        for range in store.cleared.all() {
            self.without_values().walk(Bounds::within(store.space, range.span()).span(), |row, sealed| {
                hidden += u64::from(range.hides(Record::open(row, sealed)?.version));
                Ok(ControlFlow::Continue(()))
            })?;
        }
        // A dry run sees no rows that it has not fetched.
        if !self.is_remote() {
            store.cleared.total.get_or_init(|| hidden + purged);
        }
        Ok(hidden)
    }
}

type Visit<'a> = dyn FnMut(&[u8], Option<&[u8]>, Option<&Option<Bytes>>) -> Result<ControlFlow<()>> + 'a;
