//! Every read: a [`State`], with a [`Draft`] on top where there is one, at one moment in time.
//!
//! Invariant: in a transaction, what the snapshot holds is noted in the read set even where the
//! draft hides it. A draft row may be derived from the snapshot (a counter's total, a kept expiry),
//! and is then only right for as long as the snapshot's row is.

mod cleared;
mod compressed;
mod drops;
mod edges;
mod log;
mod lookups;
mod prefetch;
mod removals;
mod scan;

use std::cell::OnceCell;
use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::{Direction, Span};
use parking_lot::Mutex;

pub(crate) use self::compressed::OwnedRecord;
pub(crate) use self::edges::rows_of_edges;
pub use self::lookups::{Lookup, Source};
pub(crate) use self::prefetch::PREFETCH_RECORDS;
use crate::format::catalog::{Catalog, Definition, Store};
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Bounds, Space};
use crate::format::record::{Record, damaged};
use crate::format::space_stats::SpaceStats;
use crate::format::store_version::StoreVersion;
use crate::state::cache::Caller;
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
        self.get_if(store, key, |_| true, found)
    }

    /// Like [`View::get`]. If `wants_value` refuses the record's version, its value may be left empty,
    /// which saves decompressing it.
    #[inline]
    pub fn get_if<T>(
        &self,
        store: StoreId,
        key: &[u8],
        wants_value: impl FnOnce(u64) -> bool,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<Option<T>> {
        let store = self.store(store)?;
        self.get_expanded(store, key, self.hides(store, key)?, wants_value, found)
    }

    /// Whether there is a record under `key`.
    pub fn has(&self, store: StoreId, key: &[u8]) -> Result<bool> {
        Ok(self.without_values().get_if(store, key, |_| false, |_| ())?.is_some())
    }

    /// The number of records in `span`. For a whole store this is not a scan.
    pub fn count(&self, store: StoreId, span: Span<'_>) -> Result<u64> {
        self.count_within(store, span, u64::MAX).map(Option::unwrap_or_default)
    }

    /// Like [`View::count`], but gives up with `None` once it has scanned `max_rows`.
    pub fn count_within(&self, store: StoreId, span: Span<'_>, max_rows: u64) -> Result<Option<u64>> {
        if span != keyspace::WHOLE {
            let mut count = 0;
            let stopped_at = self.scan_keys(store, span, Direction::Forward, |_, _| {
                count += 1;
                if count < max_rows { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            return Ok(stopped_at.is_none().then_some(count));
        }
        let store = self.store(store)?;
        // The records of a cleared range may have yet to be counted, however many they are.
        if max_rows != u64::MAX && !store.cleared.is_empty() {
            return Ok(None);
        }
        self.note_count(store)?;
        self.count_store(store).map(Some)
    }

    pub(crate) fn note_count(&self, store: &Store) -> Result<()> {
        if let Some(reads) = self.reads_of(store.space) {
            // The draft may have cleared ranges that the snapshot has not.
            let before = self.state.catalog.in_space(store.space).map_or(store, |before| before);
            reads.lock().note_count(store.space, self.committed().count_store(before)?);
        }
        Ok(())
    }

    /// The same view, for a reader that looks at no record's value. That of a large one is not what was put.
    #[inline]
    pub fn without_values(&self) -> Self {
        Self { state: self.state.stubs.as_ref().unwrap_or(self.state), now: self.now.clone(), ..*self }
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

    /// A number that tells a renamed store from others that had its name before.
    #[inline]
    pub fn rename_mark(&self, id: StoreId) -> Option<u64> {
        self.catalog().space_if_renamed(id)
    }

    /// The store of this id.
    #[inline]
    pub fn store(&self, id: StoreId) -> Result<&'a Arc<Store>> {
        self.note_store(id);
        self.catalog().get(id).ok_or(Error::StoreGone(id.0))
    }

    /// Refuses code whose version is older than the store's. In a transaction, a refusal cannot become wrong.
    #[inline]
    pub fn admit(&self, id: StoreId, code: StoreVersion) -> Result<()> {
        let catalog = self.catalog();
        if code >= catalog.newest_version {
            return Ok(());
        }
        catalog.get(id).map_or(Ok(()), |store| store.admit(code))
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
        self.context.cache.read(self.state, &row, Caller::User, |record| {
            was_live = self.is_live(&record);
            if drafted.is_none() {
                lend(record);
            }
        })?;
        if let Some(reads) = self.reads_of(space) {
            // The draft may have changed whether it is hidden.
            let was_hidden = match self.draft {
                Some(_) if was_live => self.committed().is_hidden(&row)?,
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
            None => self.context.cache.read(self.state, row, Caller::Internal, found),
        }
    }

    pub(crate) fn space_stats(&self, space: Space) -> Result<SpaceStats> {
        if let Some(space_stats) = self.draft.and_then(|draft| draft.space_stats(space)) {
            return Ok(space_stats);
        }
        // Every store has this row from its creation, so a missing one means damage, not an empty store.
        let row = keyspace::space_stats(space);
        self.peek(&row, |record| SpaceStats::decode(record.value))?.flatten().ok_or_else(|| damaged(&row))
    }

    /// The live records of `store`. No read set learns of it.
    pub(crate) fn count_store(&self, store: &Store) -> Result<u64> {
        let space = store.space;
        if self.may_have_lost_ends(store)? {
            let mut visible = 0;
            self.without_values().walk_uncleared(
                store,
                Bounds::within(space, keyspace::WHOLE).span(),
                |row, sealed| {
                    visible += u64::from(self.is_visible(Some(store), row, &Record::open(row, sealed)?)?);
                    Ok(ControlFlow::Continue(()))
                },
            )?;
            return Ok(visible);
        }
        let space_stats = self.space_stats(space)?;
        let mut expired = 0;
        if space_stats.expiring > 0 {
            self.walk(Bounds::due(self.now()).span(), |entry, sealed| {
                let row = keyspace::split_expiry(entry).and_then(|(_, row)| keyspace::split(row));
                if let Some((_, key)) = row.filter(|(of, _)| *of == space) {
                    let range = store.cleared.covering(key);
                    let version =
                        range.map(|_| Record::open(entry, sealed)).transpose()?.map(|it| it.version);
                    expired += u64::from(!range.zip(version).is_some_and(|(range, at)| range.hides(at)));
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(space_stats.records.saturating_sub(expired + self.count_cleared(store)?))
    }
}
