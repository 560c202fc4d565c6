//! Keeps index rows in step with records, and unique indexes unique.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::records::OldRecord;
use super::{Editor, ROW_OVERHEAD};
use crate::format::catalog::Store;
use crate::format::ids::StoreId;
use crate::format::index::{self, Entries, PENDING, Packed};
use crate::format::key_text;
use crate::format::keyspace::Key;
use crate::format::op::IndexValues;
use crate::format::record::{Record, damaged};
use crate::format::wire::PutBytes;
use crate::{Error, Result};

/// A new entry in a unique index.
pub(super) struct UniqueEntry {
    store: StoreId,
    index: u32,
    value: Key,
    key: Key,
}

impl Editor<'_> {
    /// The envelope's form of what a put says about its record's index values.
    pub(super) fn pack_entries(&self, store: &Store, key: &[u8], values: IndexValues<'_>) -> Result<Packed> {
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
        let mut entries = numbered.collect::<Result<_>>()?;
        for index in store.indexes.iter().filter(|index| index.build_from.is_some()) {
            self.defer_to_builder(index, key, &mut entries)?;
        }
        Ok(index::pack(entries))
    }

    /// Notes in the catalog the indexes in which `entries` leave a record pending. Gives the store as it then is.
    pub(super) fn note_pending(&mut self, store: Arc<Store>, entries: &[u8]) -> Result<Arc<Store>> {
        let mut noted: Option<Store> = None;
        for (number, _) in index::unpack(entries).into_iter().filter(|(_, value)| *value == PENDING) {
            let Some(place) = store.indexes.iter().position(|index| index.number == number) else { continue };
            let index = &store.indexes[place];
            if index.definition.unique && index.build_from.is_none() {
                // The put was encoded while the index was being built.
                return Err(Error::Stale(None));
            }
            if self.is_held(index) {
                return Err(Error::Stale(None));
            }
            if !index.may_have_pending {
                noted.get_or_insert_with(|| Store::clone(&store)).indexes[place].may_have_pending = true;
            }
        }
        let Some(noted) = noted else { return Ok(store) };
        self.save(noted)?;
        self.store(store.id)
    }

    /// Turns the index rows of `old` into those of `new`.
    pub(super) fn reindex(
        &mut self,
        store: &Store,
        key: &[u8],
        old: Option<&OldRecord>,
        new: Option<Record<'_>>,
    ) -> Result<()> {
        let before = old.map_or_else(Entries::new, |old| index::unpack(&old.entries));
        let after = new.map_or_else(Entries::new, |new| index::unpack(new.entries));
        // A row carries its record's expiry, so that a lookup need not read the record to skip it.
        let expires_at = new.and_then(|new| new.expires_at);
        let same_expiry = old.and_then(|old| old.expires_at) == expires_at;
        for &(number, value) in before.iter().filter(|entry| after.binary_search(entry).is_err()) {
            if let Some(index) = store.index_numbered(number) {
                self.charge(value.len() + key.len() + ROW_OVERHEAD)?;
                self.draft.remove(&index.row(value, key));
            }
        }
        for entry @ &(number, value) in &after {
            let is_new = before.binary_search(entry).is_err();
            let Some(index) = store.index_numbered(number).filter(|_| is_new || !same_expiry) else {
                continue;
            };
            self.charge(key.len() + ROW_OVERHEAD)?;
            let mut split = Key::new();
            split.put_varint(value.len() as u64);
            self.draft.put(
                &index.row(value, key),
                Record { version: self.version, expires_at, value: &split, ..Record::default() },
            );
            if is_new && index.definition.unique && value != PENDING && !self.is_preview() {
                let (value, key) = (value.into(), key.into());
                self.unchecked.push(UniqueEntry { store: store.id, index: number, value, key });
            }
        }
        Ok(())
    }

    /// Runs only at the end of a commit, so that two records can swap their values.
    pub(super) fn check_uniqueness(&mut self) -> Result<()> {
        let unchecked = std::mem::take(&mut self.unchecked);
        let view = self.view();
        // In reverse, so that when one commit gives two records the same value, the error names the later one.
        for UniqueEntry { store: id, index: number, value, key } in unchecked.into_iter().rev() {
            let Some(store) = view.catalog().get(id) else { continue };
            let Some(index) = store.index_numbered(number) else { continue };
            let (bounds, hiding) = (index.rows_of(&value), view.may_hide(store)?);
            let mut holders = smallvec::SmallVec::<[Key; 2]>::new();
            view.walk(bounds.span(), |row, sealed| {
                if view.is_visible(hiding, row, &Record::open(row, sealed)?)? {
                    holders.push(row.get(bounds.start.len()..).ok_or_else(|| damaged(row))?.into());
                }
                Ok(if holders.len() < 2 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            })?;
            // Skips an entry that the same commit removed again. The loop reaches the real duplicate later.
            if let [first, second] = &holders[..]
                && view.peek(&index.row(&value, &key), |_| ())?.is_some()
            {
                let (index, keys) = (
                    store.show_index(&index.definition.name).with_key(&key),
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
}
