//! Every read: a [`State`], with a [`Draft`] on top where there is one, at one moment in time.
//!
//! Invariant: in a transaction, what the snapshot holds is noted in the read set even where the
//! draft hides it. A draft row may be derived from the snapshot (a counter's total, a kept expiry),
//! and is then only right for as long as the snapshot's row is.

mod edges;
mod log;
mod lookups;
mod prefetch;

use std::cell::OnceCell;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use cairnkv_engine::{Bytes, Direction, Span};
use parking_lot::Mutex;

pub use self::lookups::Lookup;
pub(crate) use self::prefetch::PREFETCH_RECORDS;
use crate::format::catalog::{Catalog, Definition, Kind, Store};
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Bounds, Key, Space};
use crate::format::record::{Record, damaged};
use crate::format::space_stats::Tally;
use crate::state::cache::Asker;
use crate::state::clock;
use crate::state::context::Context;
use crate::state::draft::Draft;
use crate::state::read_set::ReadSet;
use crate::state::snapshot::{self, State};
use crate::{Error, Result};

/// A consistent, read-only look at the database. Expired records are not in it.
pub struct View<'a> {
    pub(crate) context: &'a Context,
    pub(crate) state: &'a Arc<State>,
    pub(crate) draft: Option<&'a Draft>,
    pub(crate) reads: Option<&'a Mutex<ReadSet>>,
    /// Read from the clock when first needed, unless the view was made with a time.
    pub(crate) now: OnceCell<u64>,
}

impl<'a> View<'a> {
    pub(crate) fn of(context: &'a Context, state: &'a Arc<State>) -> Self {
        Self { context, state, draft: None, reads: None, now: OnceCell::new() }
    }

    /// The number of the last commit that it holds.
    pub fn sequence(&self) -> u64 {
        self.state.meta.sequence
    }

    /// Every store, by name.
    pub fn stores(&self) -> Vec<&'a Arc<Store>> {
        if let Some(reads) = self.reads {
            reads.lock().note_catalog(&self.state.catalog);
        }
        self.catalog().sorted()
    }

    /// The store that `definition` defines. It is an error when its name means something else.
    pub fn find_store(&self, definition: &Definition) -> Result<Option<&'a Arc<Store>>> {
        self.note_store(definition.id());
        self.catalog().find(definition)
    }

    /// Lends the record under `key` to `found`.
    #[inline]
    pub fn get<T>(
        &self,
        store: StoreId,
        key: &[u8],
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<Option<T>> {
        let store = self.store(store)?;
        self.get_row(store.space, key, self.hides(store, key)?, |record| found(store.present(record)))
    }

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
            Ok(visit(key, store.present(record)))
        })
    }

    /// The number of records in `span`. For a whole store this is not a scan.
    pub fn count(&self, store: StoreId, span: Span<'_>) -> Result<u64> {
        if span != keyspace::WHOLE {
            let mut count = 0;
            self.scan(store, span, Direction::Forward, |_, _| {
                count += 1;
                ControlFlow::Continue(())
            })?;
            return Ok(count);
        }
        let store = self.store(store)?;
        self.note_count(store)?;
        self.count_store(store)
    }

    pub(crate) fn note_count(&self, store: &Store) -> Result<()> {
        if let Some(reads) = self.reads_of(store.space) {
            reads.lock().note_count(store.space, self.committed().count_store(store)?);
        }
        Ok(())
    }

    /// The snapshot without the draft, which is what the read set describes.
    fn committed(&self) -> Self {
        Self { draft: None, reads: None, now: self.now.clone(), ..*self }
    }

    #[inline]
    pub(crate) fn now(&self) -> u64 {
        *self.now.get_or_init(clock::now)
    }

    #[inline]
    pub(crate) fn is_live(&self, record: &Record<'_>) -> bool {
        record.is_live(|| self.now())
    }

    #[inline]
    pub(crate) fn catalog(&self) -> &'a Arc<Catalog> {
        self.draft.map_or(&self.state.catalog, |draft| &draft.summary.catalog)
    }

    /// The store of this id.
    #[inline]
    pub fn store(&self, id: StoreId) -> Result<&'a Arc<Store>> {
        self.note_store(id);
        self.catalog().get(id).ok_or(Error::StoreGone(id.0))
    }

    #[inline]
    pub(crate) fn note_store(&self, id: StoreId) {
        if let Some(reads) = self.reads {
            reads.lock().note_store(id, self.state.catalog.get(id).map(|store| store.shape()));
        }
    }

    /// The read set, unless `space` was made by the draft and so has no past to depend on.
    #[inline]
    fn reads_of(&self, space: Space) -> Option<&'a Mutex<ReadSet>> {
        self.reads.filter(|_| space < self.state.meta.next_space)
    }

    #[inline]
    pub(crate) fn get_row<T>(
        &self,
        space: Space,
        key: &[u8],
        hidden: bool,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<Option<T>> {
        let row = keyspace::row(space, key);
        let drafted = self.drafted(&row)?;
        let (mut found, mut result) = (Some(found), None);
        let mut lend = |record: Record<'_>| {
            result = found.take().filter(|_| !hidden && self.is_live(&record)).map(|found| found(record));
        };
        let mut was_live = false;
        self.context.cache.read(self.state, &row, Asker::User, |record| {
            was_live = self.is_live(&record);
            if drafted.is_none() {
                lend(record);
            }
        })?;
        if let Some(reads) = self.reads_of(space) {
            // The draft may have changed whether an end of this edge has expired.
            let was_hidden = match self.draft {
                Some(_) if was_live => self.committed().is_hidden_edge(&row)?,
                _ => hidden,
            };
            reads.lock().note_row(&row, was_live && !was_hidden)?;
        }
        if let Some(Some(record)) = drafted {
            lend(record);
        }
        Ok(result)
    }

    /// What the draft says of `row`, where `Some(None)` is a removal.
    #[inline]
    fn drafted(&self, row: &[u8]) -> Result<Option<Option<Record<'a>>>> {
        let Some(change) = self.draft.and_then(|draft| draft.rows.get(row)) else { return Ok(None) };
        Ok(Some(change.as_deref().map(|sealed| Record::reopen(row, sealed)).transpose()?))
    }

    /// Lends whatever `row` holds to `found`, expired or not. No read set or cache learns of it.
    #[inline]
    pub(crate) fn peek<T>(&self, row: &[u8], found: impl FnOnce(Record<'_>) -> T) -> Result<Option<T>> {
        match self.drafted(row)? {
            Some(drafted) => Ok(drafted.map(found)),
            None => snapshot::read(&*self.state.snapshot, row, |record, _| found(record)),
        }
    }

    /// Like [`View::peek`], for a user's record that is about to be checked or replaced.
    #[inline]
    pub(crate) fn peek_cached<T>(
        &self,
        row: &[u8],
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<Option<T>> {
        match self.drafted(row)? {
            Some(drafted) => Ok(drafted.map(found)),
            None => self.context.cache.read(self.state, row, Asker::Writer, found),
        }
    }

    pub(crate) fn tally(&self, space: Space) -> Result<Tally> {
        if let Some(tally) = self.draft.and_then(|draft| draft.tally(space)) {
            return Ok(tally);
        }
        // Every store has one from the start, so a missing tally is damage and not an empty store.
        let row = keyspace::tally(space);
        self.peek(&row, |record| Tally::decode(record.value))?.flatten().ok_or_else(|| damaged(&row))
    }

    /// The live records of `store`. No read set learns of it.
    pub(crate) fn count_store(&self, store: &Store) -> Result<u64> {
        let space = store.space;
        if let fading @ Some(_) = self.fading(store)? {
            let mut visible = 0;
            self.walk(Bounds::within(space, keyspace::WHOLE).span(), |row, sealed| {
                visible += u64::from(self.is_visible(fading, row, &Record::open(row, sealed)?)?);
                Ok(ControlFlow::Continue(()))
            })?;
            return Ok(visible);
        }
        let tally = self.tally(space)?;
        let mut expired = 0;
        if tally.expiring > 0 {
            self.walk(Bounds::due(self.now()).span(), |entry, _| {
                let row = keyspace::split_expiry(entry).and_then(|(_, row)| keyspace::split(row));
                expired += u64::from(row.is_some_and(|(of, _)| of == space));
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(tally.records.saturating_sub(expired))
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
        let mut bounds = Bounds::within(space, span);
        let prefix_len = bounds.start.len() - span.start.len();
        let (mut committed_rows, mut stopped_at, fading) = (0, None, self.fading(owner)?);
        // The draft may have changed whether the ends of edges have expired.
        let has_two_answers =
            owner.definition.kind == Kind::Relation && self.draft.is_some() && self.reads_of(space).is_some();
        let before = has_two_answers.then(|| self.committed());
        let was_fading = before.as_ref().map(|before| before.fading(owner)).transpose()?.flatten();
        self.merge(bounds.span(), direction, |row, committed, drafted| {
            let committed = committed.map(|sealed| Record::open(row, sealed)).transpose()?;
            let (mut record, mut is_visible) = (committed, self.shows(fading, row, committed)?);
            committed_rows += u64::from(match &before {
                Some(before) => before.shows(was_fading, row, committed)?,
                None => is_visible,
            });
            if let Some(drafted) = drafted {
                record = drafted.as_deref().map(|sealed| Record::reopen(row, sealed)).transpose()?;
                is_visible = self.shows(fading, row, record)?;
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
        if let Some(reads) = self.reads_of(space) {
            match (&stopped_at, direction) {
                (Some(key), Direction::Forward) => bounds.end = keyspace::after(&keyspace::row(space, key)),
                (Some(key), Direction::Reverse) => bounds.start = keyspace::row(space, key),
                (None, _) => {}
            }
            reads.lock().note_range(owner.space, bounds, committed_rows)?;
        }
        Ok(stopped_at)
    }

    #[inline]
    fn shows(&self, fading: Option<&Store>, row: &[u8], record: Option<Record<'_>>) -> Result<bool> {
        record.map_or(Ok(false), |record| self.is_visible(fading, row, &record))
    }

    /// Visits the sealed rows of `span` in order, expired or not. No read set learns of it.
    pub(crate) fn walk(
        &self,
        span: Span<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.merge(span, Direction::Forward, |row, committed, drafted| {
            match drafted.map_or(committed, Option::as_deref) {
                Some(sealed) => visit(row, sealed),
                None => Ok(ControlFlow::Continue(())),
            }
        })
    }

    /// Visits each row that the snapshot or the draft has, with what each of them says of it.
    #[inline]
    fn merge(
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
