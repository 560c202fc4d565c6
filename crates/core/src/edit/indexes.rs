//! Keeps index rows in step with records, and defines, builds and drops indexes.

use std::ops::ControlFlow;

use super::records::Old;
use super::{Editor, ROW_OVERHEAD};
use crate::catalog::{Store, StoreId};
use crate::index::{self, Entries, Index, IndexDefinition, Packed};
use crate::keyspace::{self, Key};
use crate::op::IndexValues;
use crate::record::{Record, damaged};
use crate::wire::Writer;
use crate::{Error, Result, key_text, limits};

impl Editor<'_> {
    /// The envelope's form of what a put says about its record's index values.
    pub(super) fn pack_entries(store: &Store, values: IndexValues<'_>) -> Result<Packed> {
        if values.layout != store.layout {
            return Err(Error::Stale(None));
        }
        if values.packed.is_empty() {
            return Ok(Packed::new());
        }
        let numbered = values.iter().map(|entry| {
            entry.and_then(|(place, value)| {
                Ok((store.indexes.get(place).ok_or_else(Error::malformed)?.number, value))
            })
        });
        Ok(index::pack(numbered.collect::<Result<_>>()?))
    }

    /// Turns the index rows of `old` into those of `new`.
    pub(super) fn reindex(
        &mut self,
        store: &Store,
        key: &[u8],
        old: Option<&Old>,
        new: Option<Record<'_>>,
    ) -> Result<()> {
        let before = old.map_or_else(Entries::new, |old| index::unpack(&old.entries));
        let after = new.map_or_else(Entries::new, |new| index::unpack(new.entries));
        // A row carries its record's expiry, so that a lookup need not read the record to skip it.
        let expires_at = new.and_then(|new| new.expires_at);
        let same_expiry = old.and_then(|old| old.expires_at) == expires_at;
        for &(number, value) in before.iter().filter(|entry| after.binary_search(entry).is_err()) {
            if let Some(index) = store.index_numbered(number) {
                self.spend(value.len() + key.len() + ROW_OVERHEAD)?;
                self.draft.remove(&index.row(value, key));
            }
        }
        for entry @ &(number, value) in &after {
            let is_new = before.binary_search(entry).is_err();
            let Some(index) = store.index_numbered(number).filter(|_| is_new || !same_expiry) else {
                continue;
            };
            self.spend(key.len() + ROW_OVERHEAD)?;
            let mut split = Key::new();
            split.put_varint(value.len() as u64);
            self.draft.put(
                &index.row(value, key),
                Record { version: self.version, expires_at, value: &split, ..Record::default() },
            );
            if is_new && index.definition.unique && !self.is_preview() {
                self.unchecked.push((store.id, number, value.into()));
            }
        }
        Ok(())
    }

    /// At the end of a commit and no sooner, so that two records can swap their values.
    pub(super) fn check_uniqueness(&mut self) -> Result<()> {
        let unchecked = std::mem::take(&mut self.unchecked);
        let view = self.view();
        for (id, number, value) in unchecked {
            let Some(store) = view.catalog().get(id) else { continue };
            let Some(index) = store.index_numbered(number) else { continue };
            let (bounds, fading) = (index.rows_of(&value), view.fading(store)?);
            let mut holders = smallvec::SmallVec::<[Key; 2]>::new();
            view.walk(bounds.span(), |row, sealed| {
                if view.is_visible(fading, row, &Record::open(row, sealed)?)? {
                    holders.push(row.get(bounds.start.len()..).ok_or_else(|| damaged(row))?.into());
                }
                Ok(if holders.len() < 2 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            })?;
            if let [first, second] = &holders[..] {
                let (index, keys) = (
                    store.show_index(&index.definition.name),
                    [first, second].map(|key| store.key_text(key)),
                );
                return Err(Error::UniqueViolation {
                    index,
                    value: key_text::key(&value),
                    keys: keys.into(),
                });
            }
        }
        Ok(())
    }

    pub(super) fn define_index(&mut self, id: StoreId, definition: &IndexDefinition) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        if store.has_index(definition)? {
            return Ok(());
        }
        self.remove_index(&mut store, &definition.name);
        if store.indexes.len() >= limits::INDEXES {
            return Err(Error::InvalidOption(format!(
                "a store has at most {} indexes; drop one first",
                limits::INDEXES
            )));
        }
        let is_empty = self.view().tally(store.space)?.records == 0;
        self.add_index(&mut store, definition.clone(), is_empty);
        self.save(store)
    }

    pub(super) fn add_index(&mut self, store: &mut Store, definition: IndexDefinition, is_whole: bool) {
        store.last_index += 1;
        let build_from = (!is_whole).then(Vec::new);
        store.indexes.push(Index {
            definition,
            number: store.last_index,
            space: self.new_space(),
            build_from,
        });
    }

    pub(super) fn drop_index(&mut self, id: StoreId, name: &str) -> Result<bool> {
        let mut store = Store::clone(&*self.store(id)?);
        if self.remove_index(&mut store, name) { self.save(store).map(|()| true) } else { Ok(false) }
    }

    fn remove_index(&mut self, store: &mut Store, name: &str) -> bool {
        let removed = store.indexes.extract_if(.., |index| index.definition.name == name).last();
        removed.map(|index| self.retire(index.space)).is_some()
    }

    /// Gives a record that is older than an index its entries there. Its version stays.
    pub(super) fn backfill(
        &mut self,
        id: StoreId,
        key: &[u8],
        (dictionary_name, value): (u32, &[u8]),
        number: u32,
        values: IndexValues<'_>,
    ) -> Result<()> {
        let store = self.store(id)?;
        let row = keyspace::row(store.space, key);
        // A record that was put since the builder read it came with its entries. The version cannot
        // tell, because `expire` moves it too and brings none.
        let unchanged = self.view().peek(&row, |record| {
            (record.value == value && store.present(record).dictionary == dictionary_name)
                .then(|| (Old::from(record), record.dictionary))
        })?;
        let Some((old, dictionary)) = unchanged.flatten() else { return Ok(()) };
        let mut entries = index::unpack(&old.entries);
        if entries.iter().any(|(of, _)| *of == number) {
            return Ok(());
        }
        for entry in values.iter() {
            entries.push((number, entry?.1));
        }
        let entries = &index::pack(entries);
        let new = Record { version: old.version, expires_at: old.expires_at, dictionary, entries, value };
        self.spend(value.len())?;
        self.reindex(&store, key, Some(&old), Some(new))?;
        self.draft.put(&row, new);
        Ok(())
    }

    /// Notes that the records before `from`, or with `None` all of them, are in the index.
    pub(super) fn advance_build(&mut self, id: StoreId, number: u32, from: Option<&[u8]>) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        let Some(index) = store.indexes.iter_mut().find(|index| index.number == number) else {
            return Err(Error::IndexNotFound {
                index: format!("an index of {:?} that was being built", store.definition.name),
            });
        };
        // Several threads may be building it, and one that is behind must not take it back.
        match &index.build_from {
            Some(reached) if from.is_none_or(|from| from > &reached[..]) => {
                index.build_from = from.map(Into::into)
            }
            _ => return Ok(()),
        }
        self.save(store)
    }
}
