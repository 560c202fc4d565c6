//! Clears a range. A small one loses its records at once. A large one enters the catalog, which hides its
//! records, and [`Editor::sweep_cleared`] removes them later. So a clear takes about the same time at any size.
//!
//! Invariant: removing a hidden record changes no answer, so no watcher or transaction hears of it.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use cairnkv_engine::Span;
use smallvec::SmallVec;

use super::Editor;
use super::maintenance::STEP_BYTES;
use super::records::{OldRecord, ROWS_AT_ONCE};
use crate::Result;
use crate::format::catalog::Store;
use crate::format::change::Action;
use crate::format::cleared::{ClearedRange, ClearedRanges};
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::{Record, damaged};
use crate::format::space_stats::SpaceStats;
use crate::state::pieces;

/// Each range makes the store's catalog entry longer. So with every so many, a range must be twice as large to join.
const RANGES_PER_DOUBLING: usize = 16;

impl Editor<'_> {
    pub(super) fn clear(&mut self, id: StoreId, span: Span<'_>) -> Result<()> {
        let store = self.store(id)?;
        if span == keyspace::WHOLE {
            return self.clear_store(&store);
        }
        let mut bounds = Bounds::within(store.space, span);
        if self.is_large(&store, &bounds)? {
            return self.hide(&store, span);
        }
        loop {
            let (records, last) = self.collect_records(&store, &bounds, true)?;
            for (key, old) in records {
                self.remove_as_cleared(&store, &key, old)?;
            }
            let Some(last) = last else { return Ok(()) };
            bounds.start = keyspace::after(&last);
        }
    }

    fn is_large(&self, store: &Store, bounds: &Bounds) -> Result<bool> {
        let scale = 1 << (store.cleared.all().len() / RANGES_PER_DOUBLING).min(9);
        let (mut rows, mut bytes, mut is_large) = (0, 0, false);
        self.view().without_values().walk_uncleared(store, bounds.span(), |_, sealed| {
            (rows, bytes) = (rows + 1, bytes + pieces::least_len(sealed));
            is_large = rows > scale * ROWS_AT_ONCE || bytes > scale * STEP_BYTES;
            Ok(if is_large { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(is_large)
    }

    /// The first records of `bounds` by their keys, and the last row if there may be more.
    /// Of a cleared range it gives either the records that are left or all of them.
    fn collect_records(&self, store: &Store, bounds: &Bounds, left_only: bool) -> Result<Collected> {
        let (mut records, mut last, mut rows, mut bytes) = (Vec::new(), None, 0, 0);
        let visit = |row: &[u8], sealed: &[u8]| {
            let (_, key) = keyspace::split(row).ok_or_else(|| damaged(row))?;
            match Record::open(row, sealed) {
                Ok(record) => records.push((Key::from_slice(key), OldRecord::from(record))),
                Err(error) if left_only => return Err(error),
                // The sweep steps over it, and `verify` reports it.
                Err(_) => {}
            }
            (rows, bytes) = (rows + 1, bytes + pieces::least_len(sealed));
            last = (rows == ROWS_AT_ONCE || bytes >= STEP_BYTES).then(|| Key::from_slice(row));
            Ok(if last.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        match left_only {
            true => self.view().without_values().walk_uncleared(store, bounds.span(), visit)?,
            false => self.view().without_values().walk(bounds.span(), visit)?,
        }
        Ok((records, last))
    }

    fn remove_as_cleared(&mut self, store: &Arc<Store>, key: &[u8], old: OldRecord) -> Result<()> {
        let action = if self.has_expired(&old) { Action::Expire } else { Action::Delete };
        self.remove(store, key, old, action)
    }

    fn hide(&mut self, store: &Arc<Store>, span: Span<'_>) -> Result<()> {
        let bounds = Bounds::within(store.space, span);
        // A range hides by version, which cannot tell this commit's earlier writes from its later ones.
        let range = (Bound::Included(&bounds.start[..]), Bound::Excluded(&bounds.end[..]));
        let drafted = self.draft.rows.range::<[u8], _>(range).filter(|(_, sealed)| sealed.is_some());
        for row in drafted.map(|(row, _)| row.clone()).collect::<Vec<_>>() {
            let (_, key) = keyspace::split(&row).ok_or_else(|| damaged(&row))?;
            if let Some(old) = self.view().peek(&row, |record| OldRecord::from(record))? {
                self.remove_as_cleared(store, key, old)?;
            }
        }
        let relations = self.draft.summary.catalog.relations_on(&store.definition.name);
        if relations.iter().any(|relation| self.is_recorded(relation)) {
            self.remove_edges_in(store, bounds)?;
        }
        for changed in relations.iter().chain([store]) {
            let before = self.view().space_stats(changed.space)?;
            let after = SpaceStats { resized: self.version, changed: self.version, ..before };
            self.draft.set_space_stats(changed.space, after);
        }
        self.note_range(store, span);
        let (through, markers) = (self.draft.summary.meta.sequence, self.new_space());
        let range = ClearedRange { start: span.start.into(), end: span.end.into(), through, markers };
        self.change_ranges(store, |ranges| ranges.insert(range))
    }

    /// Removes the edges of the records in `bounds`, for the sake of those who hear of each.
    fn remove_edges_in(&mut self, store: &Store, mut bounds: Bounds) -> Result<()> {
        loop {
            let (records, last) = self.collect_records(store, &bounds, true)?;
            for (key, _) in records {
                self.remove_edges_of(store, &key, true)?;
            }
            let Some(last) = last else { return Ok(()) };
            bounds.start = keyspace::after(&last);
        }
    }

    fn change_ranges(&mut self, store: &Store, change: impl FnOnce(&mut ClearedRanges)) -> Result<()> {
        let mut changed = store.clone();
        change(&mut changed.cleared);
        let kept = changed.cleared.spaces();
        store
            .cleared
            .spaces()
            .into_iter()
            .filter(|space| !kept.contains(space))
            .for_each(|it| self.retire(it));
        self.save(changed)
    }

    /// To be called for each record that is written.
    #[inline]
    pub(super) fn mark_if_cleared(&mut self, store: &Store, key: &[u8]) {
        let Some(range) = store.cleared.covering(key) else { return };
        self.put_internal(&keyspace::row(range.markers, key), &[]);
        // A transaction's scans go by the snapshot's ranges, which its own clears may have replaced.
        let state = self.state;
        let committed = state.catalog.in_space(store.space).filter(|_| self.is_preview());
        if let Some(range) = committed.and_then(|store| store.cleared.covering(key)) {
            self.put_internal(&keyspace::row(range.markers, key), &[]);
        }
    }

    /// Removes a record that a clear has already hidden, and its edges.
    pub(super) fn purge(&mut self, store: &Arc<Store>, key: &[u8], old: OldRecord) -> Result<()> {
        let range = store.cleared.covering(key).filter(|range| range.hides(old.version));
        // A key has one change for each commit, so a write after the clear must know what the clear took.
        if range.is_some_and(|range| range.through + 1 == self.version)
            && !self.was_cleared_earlier(store, key, old.version)
        {
            self.note_write(
                store,
                key,
                true,
                if self.has_expired(&old) { Action::Expire } else { Action::Delete },
            )?;
        }
        self.remove_edges_of(store, key, true)?;
        let before = self.view().space_stats(store.space)?;
        self.replace(store, key, Some(old), None)?;
        let SpaceStats { records, expiring, .. } = self.view().space_stats(store.space)?;
        let purged = before.purged + u64::from(range.is_some());
        self.draft.set_space_stats(store.space, SpaceStats { records, expiring, purged, ..before });
        Ok(())
    }

    /// Removes one step's worth of the records that a cleared range hides, and takes their keys out of the range.
    pub fn sweep_cleared(&mut self) -> Result<()> {
        let Some(store) = self.draft.summary.catalog.next_unswept().cloned() else { return Ok(()) };
        let Some(range) = store.cleared.all().first() else { return Ok(()) };
        let (records, last) =
            self.collect_records(&store, &Bounds::within(store.space, range.span()), false)?;
        let last = last.as_ref().and_then(|row| keyspace::split(row));
        let mut reached =
            last.map_or_else(|| SmallVec::from_slice(&range.end), |(_, key)| keyspace::after(key));
        for (key, old) in records.into_iter().filter(|(_, old)| range.hides(old.version)) {
            // Reads already hide the record's edges, so removing them can take several steps.
            if self.charged_bytes > STEP_BYTES || self.remove_edges_of(&store, &key, false)? {
                reached = key;
                break;
            }
            self.remove(&store, &key, old, Action::Delete)?;
        }
        self.change_ranges(&store, |ranges| ranges.remove(Span { start: &[], end: &reached }))
    }
}

type Collected = (Vec<(Key, OldRecord)>, Option<Key>);
