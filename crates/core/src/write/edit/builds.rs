//! Defines, builds and drops indexes.
//!
//! An index that replaces another is built beside it, as its successor, and one commit swaps them. The
//! version that it replaces is kept under another name, so that older code still gets its own answers.
//!
//! Invariant: from an index's definition on, every put gives it the record's values or marks the record
//! as pending, and a unique index is finished only in a commit that finds none pending. So no record, and no
//! duplicate, can pass between the old index and the new.

use std::ops::ControlFlow;

use super::Editor;
use super::records::OldRecord;
use crate::error::Subject;
use crate::format::catalog::Store;
use crate::format::ids::StoreId;
use crate::format::index::{self, Entries, Index, IndexDefinition, PENDING, SUCCESSOR_PREFIX};
use crate::format::keyspace;
use crate::format::op::IndexValues;
use crate::format::record::Record;
use crate::format::store_version::StoreVersion;
use crate::read::view::OwnedRecord;
use crate::{Error, Result, limits};

/// How long a builder that is about to finish keeps out puts that would add pending records. Those puts
/// are retried meanwhile, so this is also the longest that a put waits for a builder that has died.
const FENCE_MS: u64 = 1000;

impl Editor<'_> {
    pub(super) fn define_index(&mut self, id: StoreId, wanted: &IndexDefinition) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        store.admit(wanted.store_version)?;
        if store.index(&wanted.name).is_ok_and(|stored| stored.definition.version > wanted.version) {
            return self.define_kept_version(store, wanted);
        }
        let successor = IndexDefinition { name: successor_name(&wanted.name), ..wanted.clone() };
        if store.has_index(wanted)? || store.indexes.iter().any(|index| index.definition == successor) {
            return Ok(());
        }
        self.remove_index(&mut store, &successor.name);
        let is_empty = self.view().space_stats(store.space)?.records == 0;
        if !is_empty && store.index(&wanted.name).is_ok_and(|old| old.build_from.is_none()) {
            self.add_index(&mut store, successor, false);
            return self.save(store);
        }
        self.supersede(&mut store, &wanted.name, wanted.version);
        let is_current = |index: &&Index| index.replaces().is_none() && index.kept_at.is_none();
        if store.indexes.iter().filter(is_current).count() >= limits::INDEXES {
            return Err(Error::InvalidOption(format!(
                "a store has at most {} indexes; drop one first",
                limits::INDEXES
            )));
        }
        self.add_index(&mut store, wanted.clone(), is_empty);
        self.save(store)
    }

    /// For code that declares an older version than the store has. If that is kept already, it is renewed.
    fn define_kept_version(&mut self, mut store: Store, wanted: &IndexDefinition) -> Result<()> {
        let kept = wanted.kept();
        if !store.has_index(&kept)? {
            self.remove_index(&mut store, &kept.name);
            if store.indexes.iter().filter(|index| index.kept_at.is_some()).count() >= limits::INDEXES {
                return Err(Error::InvalidOption(format!(
                    "a store keeps at most {} older versions of its indexes; drop one first",
                    limits::INDEXES
                )));
            }
            let is_empty = self.view().space_stats(store.space)?.records == 0;
            self.add_index(&mut store, kept.clone(), is_empty);
        }
        for index in store.indexes.iter_mut().filter(|index| index.definition == kept) {
            index.kept_at = Some(self.now);
        }
        self.save(store)
    }

    /// Frees `name` for an index of `version`. A finished index of a lower version becomes the only kept one.
    fn supersede(&mut self, store: &mut Store, name: &str, version: u64) {
        if !store.index(name).is_ok_and(|old| old.build_from.is_none() && old.definition.version < version) {
            self.remove_index(store, name);
            return;
        }
        self.remove_kept_versions(store, name);
        for old in store.indexes.iter_mut().filter(|index| index.definition.name == name) {
            (old.definition, old.kept_at) = (old.definition.kept(), Some(self.now));
        }
    }

    fn remove_kept_versions(&mut self, store: &mut Store, name: &str) {
        let kept = store.indexes.extract_if(.., |index| index.is_kept_version_of(name));
        kept.for_each(|index| self.retire(index.space));
    }

    pub(super) fn add_index(&mut self, store: &mut Store, definition: IndexDefinition, is_whole: bool) {
        store.dropped_indexes.take(&definition.name);
        store.last_index += 1;
        store.indexes.push(Index {
            definition,
            number: store.last_index,
            space: self.new_space(),
            shared: Vec::new(),
            build_from: (!is_whole).then(Vec::new),
            fenced_at: None,
            may_have_pending: false,
            kept_at: None,
            hold: None,
        });
    }

    pub(super) fn drop_index(&mut self, id: StoreId, name: &str) -> Result<bool> {
        let mut store = Store::clone(&*self.store(id)?);
        self.remove_index(&mut store, &successor_name(name));
        self.remove_kept_versions(&mut store, name);
        if self.remove_index(&mut store, name) { self.save(store).map(|()| true) } else { Ok(false) }
    }

    fn remove_index(&mut self, store: &mut Store, name: &str) -> bool {
        let removed = store.indexes.extract_if(.., |index| index.definition.name == name).last();
        removed.map(|index| self.retire(index.space)).is_some()
    }

    /// Decides the entries of a put in an unfinished index. A successor never refuses a write: a record
    /// that may be a duplicate there becomes pending, so that the build fails and the write does not.
    pub(super) fn defer_to_builder(
        &self,
        index: &Index,
        key: &[u8],
        entries: &mut Entries<'_>,
    ) -> Result<()> {
        let mut is_pending = false;
        for &(_, value) in entries.iter().filter(|(number, _)| *number == index.number) {
            let must_be_free = index.definition.unique && index.replaces().is_some();
            is_pending |= value == PENDING || must_be_free && self.has_other_holder(index, value, key)?;
        }
        if !is_pending {
            return Ok(());
        }
        if !self.is_preview() && index.fenced_at.is_some_and(|at| at.abs_diff(self.now) < FENCE_MS) {
            return Err(Error::Stale(None));
        }
        entries.retain(|(number, _)| *number != index.number);
        entries.push((index.number, PENDING));
        Ok(())
    }

    fn has_other_holder(&self, index: &Index, value: &[u8], key: &[u8]) -> Result<bool> {
        let (own_row, mut found) = (index.row(value, key), false);
        self.view().walk(index.rows_of(value).span(), |row, _| {
            found = *row != own_row[..];
            Ok(if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(found)
    }

    /// Adds the index entries of a record that is older than the index, or pending in it. Its version stays.
    pub(super) fn backfill(
        &mut self,
        id: StoreId,
        key: &[u8],
        (dictionary_name, store_version, value): (u32, StoreVersion, &[u8]),
        number: u32,
        values: IndexValues<'_>,
    ) -> Result<()> {
        let store = self.store(id)?;
        if store.index_numbered(number).is_some_and(|index| index.build_from.is_none() && self.is_held(index))
        {
            return Ok(());
        }
        let row = keyspace::row(store.space, key);
        // A record that was put since the builder read it came with its entries. The version cannot
        // tell, because `expire` moves it too and brings none.
        let Some(stored) = self.view().peek(&row, OwnedRecord::of)? else { return Ok(()) };
        let is_unchanged = |record: Record<'_>| {
            (record.dictionary, record.store_version, record.value) == (dictionary_name, store_version, value)
        };
        if store.cleared.hides(key, stored.record().version)
            || !self.view().expand(&store, key, stored.record(), is_unchanged)?
        {
            return Ok(());
        }
        let old = OldRecord::from(stored.record());
        let mut entries = index::unpack(&old.entries);
        entries.retain(|entry| *entry != (number, PENDING));
        if entries.iter().any(|(of, _)| *of == number) {
            return Ok(());
        }
        for entry in values.iter() {
            entries.push((number, entry?.1));
        }
        let entries = &index::pack(entries);
        let new = Record { entries, ..stored.record() };
        self.charge(value.len())?;
        self.reindex(&store, key, Some(&old), Some(new))?;
        self.draft.put(&row, new);
        Ok(())
    }

    /// Notes that the records before `from` are in the index, or pending in it.
    pub(super) fn advance_build(&mut self, id: StoreId, number: u32, from: &[u8]) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        // Several threads may be building the index, and a slower one must not move its position back.
        match &mut building(&mut store, number)?.build_from {
            Some(reached) if from > &reached[..] => *reached = from.into(),
            _ => return Ok(()),
        }
        self.save(store)
    }

    /// Returns whether the indexes are now readable. If a record is pending in a unique one, it fences the
    /// unique ones instead.
    pub(super) fn finish_builds(&mut self, id: StoreId, numbers: &[u32]) -> Result<bool> {
        let stored = self.store(id)?;
        let (mut store, mut is_whole) = (Store::clone(&stored), true);
        for index in store.indexes.iter_mut().filter(|index| numbers.contains(&index.number)) {
            index.may_have_pending = self.has_pending_records(&stored, index)?;
            is_whole &= !(index.may_have_pending && index.definition.unique);
        }
        for &number in numbers {
            let index = building(&mut store, number)?;
            if !is_whole {
                index.fenced_at = index.definition.unique.then_some(self.now);
                continue;
            }
            (index.build_from, index.fenced_at) = (None, None);
            if let Some(name) = index.replaces().map(String::from) {
                let version = index.definition.version;
                self.supersede(&mut store, &name, version);
                building(&mut store, number)?.definition.name = name;
            }
        }
        self.save(store).map(|()| is_whole)
    }

    fn has_pending_records(&self, store: &Store, index: &Index) -> Result<bool> {
        let view = self.view();
        let (hiding, mut found) = (view.may_hide(store)?, false);
        view.walk(index.rows_of(PENDING).span(), |row, sealed| {
            found = view.is_visible(hiding, row, &Record::open(row, sealed)?)?;
            Ok(if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(found)
    }

    pub(super) fn abandon_builds(&mut self, id: StoreId, numbers: &[u32]) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        let is_abandoned = |index: &mut Index| index.build_from.is_some() && numbers.contains(&index.number);
        store.indexes.extract_if(.., is_abandoned).for_each(|index| self.retire(index.space));
        self.save(store)
    }
}

fn successor_name(name: &str) -> String {
    format!("{SUCCESSOR_PREFIX}{name}")
}

/// The index that a builder knows by its number.
fn building(store: &mut Store, number: u32) -> Result<&mut Index> {
    let name = &store.definition.name;
    store.indexes.iter_mut().find(|index| index.number == number).ok_or_else(|| Error::IndexNotFound {
        index: Subject::in_store(name, format!("an index of {name:?} that was being built")),
    })
}
