//! Range scans, which merge the snapshot's rows with the draft's.

use std::ops::{Bound, ControlFlow};

use cairnkv_engine::gaps::Pieces;
use cairnkv_engine::{Bytes, Direction, Span};

use super::View;
use super::removals::Removals;
use crate::Result;
use crate::format::catalog::{Kind, Store};
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Bounds, Key, Space};
use crate::format::record::{Record, damaged};
use crate::state::snapshot;

impl View<'_> {
    /// Visits the records of `span` until `visit` breaks. Then it returns the key that was visited
    /// last, beyond which a further scan can go on.
    #[inline]
    pub fn scan(
        &self,
        store: StoreId,
        span: Span<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Record<'_>) -> ControlFlow<()>,
    ) -> Result<Option<Key>> {
        let store = self.store(store)?;
        self.scan_space(store, store.space, span, direction, |key, record| {
            self.expand(store, key, record, |record| visit(key, record))
        })
    }

    /// Like [`View::scan`], and decompresses nothing.
    /// `visit` also learns how many bytes of each value had to be checked.
    #[inline]
    pub fn scan_keys(
        &self,
        store: StoreId,
        span: Span<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], usize) -> ControlFlow<()>,
    ) -> Result<Option<Key>> {
        let store = self.store(store)?;
        self.without_values()
            .scan_space(store, store.space, span, direction, |key, record| Ok(visit(key, record.value.len())))
    }

    /// Visits the live rows of `space`, which is that of `owner` or of one of its indexes.
    #[inline]
    pub(crate) fn scan_space(
        &self,
        owner: &Store,
        space: Space,
        span: Span<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Record<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<Option<Key>> {
        let (bounds, reads) = (Bounds::within(space, span), self.reads_of(space));
        let prefix_len = bounds.start.len() - span.start.len();
        let (mut stopped_at, hiding) = (None, self.may_hide(owner)?);
        // The draft may have changed what is hidden.
        let has_two_answers = (owner.definition.kind == Kind::Relation || !owner.cleared.is_empty())
            && self.draft.is_some()
            && reads.is_some();
        let before = has_two_answers.then(|| self.committed());
        // The read set counts the snapshot's rows, so a range that only the draft has cleared is not skipped.
        let owner_before = before.as_ref().and_then(|before| before.catalog().in_space(owner.space));
        let hiding_before = match before.as_ref().zip(owner_before) {
            Some((before, owner)) => before.may_hide(owner)?,
            None => None,
        };
        let skipping = owner_before.map_or(owner, |owner| owner);
        let mut pieces = Pieces::of(bounds.span(), direction);
        let mut removals = Removals::new(self, bounds.span(), direction, reads.is_some());
        while stopped_at.is_none()
            && let Some(piece) = pieces.next(|rest| removals.first(rest))
        {
            let mut committed_rows = 0;
            self.merge_uncleared(skipping, piece, direction, |row, committed, drafted| {
                removals.pass(row, drafted);
                let committed = committed.map(|sealed| Record::open(row, sealed)).transpose()?;
                let (mut record, mut is_visible) = (committed, self.shows(hiding, row, committed)?);
                committed_rows += u64::from(match &before {
                    Some(before) => before.shows(hiding_before, row, committed)?,
                    None => is_visible,
                });
                if let Some(drafted) = drafted {
                    record = drafted.as_deref().map(|sealed| Record::reopen(row, sealed)).transpose()?;
                    is_visible = self.shows(hiding, row, record)?;
                }
                let Some(record) = record.filter(|_| is_visible) else {
                    return Ok(ControlFlow::Continue(()));
                };
                let key = row.get(prefix_len..).ok_or_else(|| damaged(row))?;
                let flow = visit(key, record)?;
                if flow.is_break() {
                    stopped_at = Some(Key::from_slice(key));
                }
                Ok(flow)
            })?;
            if let Some(reads) = reads.filter(|_| !piece.is_empty()) {
                let mut bounds = Bounds { start: piece.start.into(), end: piece.end.into() };
                match (&stopped_at, direction) {
                    (Some(key), Direction::Forward) => {
                        bounds.end = keyspace::after(&keyspace::row(space, key))
                    }
                    (Some(key), Direction::Reverse) => bounds.start = keyspace::row(space, key),
                    (None, _) => {}
                }
                reads.lock().note_range(owner.space, bounds, committed_rows)?;
            }
        }
        // A run may span a cleared range, whose rows a walk must still meet.
        if reads.is_some() || skipping.cleared.is_empty() {
            removals.finish();
        }
        Ok(stopped_at)
    }

    #[inline]
    fn shows(&self, hiding: Option<&Store>, row: &[u8], record: Option<Record<'_>>) -> Result<bool> {
        record.map_or(Ok(false), |record| self.is_visible(hiding, row, &record))
    }

    /// Visits the sealed rows of `span` in order, expired or not. No read set learns of it.
    pub(crate) fn walk(
        &self,
        span: Span<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (mut pieces, mut flow) = (Pieces::of(span, Direction::Forward), ControlFlow::Continue(()));
        let mut removals = Removals::new(self, span, Direction::Forward, false);
        while flow.is_continue()
            && let Some(piece) = pieces.next(|rest| removals.first(rest))
        {
            self.merge(piece, Direction::Forward, |row, committed, drafted| {
                removals.pass(row, drafted);
                if let Some(sealed) = drafted.map_or(committed, Option::as_deref) {
                    flow = visit(row, sealed)?;
                }
                Ok(flow)
            })?;
        }
        removals.finish();
        Ok(())
    }

    /// Visits each row that the snapshot or the draft has, with what each of them says of it.
    #[inline]
    pub(super) fn merge(
        &self,
        span: Span<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Option<&[u8]>, Option<&Option<Bytes>>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let range = (Bound::Included(span.start), Bound::Excluded(span.end));
        let mut rows = self.draft.map(|draft| draft.rows.range::<[u8], _>(range)).unwrap_or_default();
        let forward = direction == Direction::Forward;
        let mut drafted =
            std::iter::from_fn(|| if forward { rows.next() } else { rows.next_back() }).peekable();
        let ending = snapshot::scan(&*self.state.snapshot, span, direction, |row, sealed| {
            while let Some((key, change)) =
                drafted.next_if(|(key, _)| if forward { ***key < *row } else { ***key > *row })
            {
                if visit(key, None, Some(change))?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            visit(row, Some(sealed), drafted.next_if(|(key, _)| ***key == *row).map(|(_, change)| change))
        })?;
        if ending.is_continue() {
            for (key, change) in drafted {
                if visit(key, None, Some(change))?.is_break() {
                    break;
                }
            }
        }
        Ok(())
    }
}
