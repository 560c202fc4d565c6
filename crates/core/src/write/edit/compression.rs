//! Compresses values, and changes a store's setting and its dictionaries.
//!
//! Only the writer compresses, by the catalog of the commit that it is making. So every handle and
//! process follows the store's setting, and no record is committed before its dictionary.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::{Direction, Span};

use super::Editor;
use super::records::ROWS_AT_ONCE;
use crate::format::catalog::{Kind, Store};
use crate::format::compression::{self, Dictionary};
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::{Record, damaged};
use crate::read::view::OwnedRecord;
use crate::state::snapshot;
use crate::{Error, Result};

/// A step of a rewrite ends once it has been through this much, which takes a few milliseconds.
const STEP_BYTES: usize = 1 << 20;

/// What follows a step of [`Editor::rewrite`].
#[derive(Clone, Default)]
pub struct Rewrite {
    /// The key to go on from.
    from: Key,
    /// Just beyond the last key that there was at the first step, or a load could keep it going for ever.
    end: Option<Key>,
    /// Whether a record could not be read. The dictionaries then stay, in case it is repaired.
    has_skipped: bool,
}

impl Editor<'_> {
    /// The bytes to store in place of `value`, if the store is compressed and they are fewer.
    #[inline]
    pub(super) fn compress_new(&self, store: &Store, value: &[u8]) -> Result<Option<Vec<u8>>> {
        // A preview is never stored.
        if !store.compression.on || self.is_preview() {
            return Ok(None);
        }
        self.request_training(store, 1)?;
        self.compress(store, value)
    }

    fn compress(&self, store: &Store, value: &[u8]) -> Result<Option<Vec<u8>>> {
        let dictionary = match store.compression.current() {
            Some(current) => match self.view().prepared(store, current) {
                Ok(prepared) => Some((current.number, prepared)),
                // A damaged dictionary costs the records that need it, and no new ones.
                Err(error) if error.is_corruption() => None,
                Err(error) => return Err(error),
            },
            None => None,
        };
        Ok(self.context.compressor.encoder.lock().compress(value, dictionary))
    }

    fn request_training(&self, store: &Store, new_records: u64) -> Result<()> {
        if store.compression.is_due_for_training(self.view().space_stats(store.space)?.records + new_records)
        {
            self.context.trainer.request();
        }
        Ok(())
    }

    pub(super) fn set_compression(&mut self, id: StoreId, on: bool) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        if store.definition.kind == Kind::Counters {
            return Err(Error::malformed());
        }
        if store.compression.on == on {
            return Ok(());
        }
        self.note_new_encoding(&mut store);
        store.compression.on = on;
        self.request_training(&store, 0)?;
        self.save(store)
    }

    fn note_new_encoding(&self, store: &mut Store) {
        store.compression.changed = self.version;
        if let Some(prepared) = store.compression.current().and_then(|current| current.slot.get()) {
            prepared.stop_encoding();
        }
    }

    /// Ends the training that began on `sampled`, with a dictionary if it found a better one, and returns the
    /// store unless that is already due again. It does nothing if another process was quicker, or if the samples
    /// have since been cleared away.
    pub fn finish_training(
        &mut self,
        sampled: &Store,
        trained: Option<&Dictionary>,
        next: u64,
    ) -> Result<Option<Arc<Store>>> {
        let is_same = |store: &Store| {
            let (now, then) = (&store.compression, &sampled.compression);
            store.space == sampled.space && now.train_at == then.train_at
        };
        let Some(store) = self.store(sampled.id).ok().filter(|store| is_same(store)) else { return Ok(None) };
        let records = self.view().space_stats(store.space)?.records;
        if !store.compression.is_due_for_training(records) {
            return Ok(None);
        }
        let mut store = Store::clone(&store);
        store.compression.train_at = next;
        if let Some((dictionary, prepared)) = trained.and_then(|trained| Some((trained, trained.slot.get()?)))
        {
            let number = store.compression.last_dictionary.checked_add(1);
            let number = number.ok_or_else(|| damaged(&keyspace::store(store.id)))?;
            self.put_internal(&keyspace::compression_dictionary(store.id, number), prepared.content());
            self.note_new_encoding(&mut store);
            store.compression.last_dictionary = number;
            store.compression.dictionaries.push(Dictionary { number, ..dictionary.clone() });
        }
        self.save(store)?;
        self.store(sampled.id).map(|store| (records < next).then_some(store))
    }

    /// Removes all but the newest `kept` of the store's dictionaries. No record may need those that go.
    pub(super) fn remove_compression_dictionaries(&mut self, store: &mut Store, kept: usize) {
        let dictionaries = &mut store.compression.dictionaries;
        for removed in dictionaries.drain(..dictionaries.len().saturating_sub(kept)) {
            self.draft.remove(&keyspace::compression_dictionary(store.id, removed.number));
        }
        if kept == 0 {
            (store.compression.train_at, store.compression.changed) = (0, 0);
        }
    }

    /// One step of storing each record of `begun` as a put would store it now. Nothing else about a record
    /// changes. The last step removes the dictionaries that are left unused, and returns `None`.
    pub fn rewrite(&mut self, begun: &Store, step: &Rewrite) -> Result<Option<Rewrite>> {
        // After another change of encoding, the records behind this step are outdated again.
        let is_same = |store: &Store| {
            store.space == begun.space && store.compression.changed == begun.compression.changed
        };
        let Some(store) = self.store(begun.id).ok().filter(|store| is_same(store)) else { return Ok(None) };
        let end = step.end.clone().map_or_else(|| self.end_of(&store), Ok)?;
        let bounds = Bounds::within(store.space, Span { start: &step.from, end: &end });
        let (mut rewritten, mut rows, mut bytes) = (Vec::new(), 0, 0);
        let (mut from, mut has_skipped) = (None, step.has_skipped);
        self.view().walk(bounds.span(), |row, sealed| {
            let (_, key) = keyspace::split(row).ok_or_else(|| damaged(row))?;
            if rows == ROWS_AT_ONCE || bytes >= STEP_BYTES {
                from = Some(Key::from_slice(key));
                return Ok(ControlFlow::Break(()));
            }
            bytes += row.len() + sealed.len();
            let new = Record::open(row, sealed).and_then(|old| {
                if is_current(&store, &old) {
                    return Ok(None);
                }
                rows += 1;
                self.encode_again(&store, key, old, &mut bytes)
            });
            match new {
                Ok(new) => rewritten.extend(new.map(|new| (Key::from_slice(row), new))),
                Err(error) if error.is_corruption() => has_skipped = true,
                Err(error) => return Err(error),
            }
            Ok(ControlFlow::Continue(()))
        })?;
        rewritten.iter().for_each(|(row, new)| self.draft.put(row, new.record()));
        if from.is_none() && !has_skipped {
            let mut store = Store::clone(&store);
            let kept = usize::from(store.compression.on);
            self.remove_compression_dictionaries(&mut store, kept);
            store.compression.changed = 0;
            self.save(store)?;
        }
        Ok(from.map(|from| Rewrite { from, end: Some(end), has_skipped }))
    }

    /// Just beyond the store's last key, expired or not.
    fn end_of(&self, store: &Store) -> Result<Key> {
        let (whole, mut end) = (Bounds::within(store.space, keyspace::WHOLE), Key::new());
        let _ = snapshot::scan(&*self.state.snapshot, whole.span(), Direction::Reverse, |row, _| {
            end = keyspace::after(keyspace::split(row).ok_or_else(|| damaged(row))?.1);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(end)
    }

    /// `None` if `old` is already as a put would store it. Adds the length of what it decompresses to `bytes`.
    fn encode_again(
        &self,
        store: &Store,
        key: &[u8],
        old: Record<'_>,
        bytes: &mut usize,
    ) -> Result<Option<OwnedRecord>> {
        self.view().expand(store, key, old, |Record { value, .. }| {
            *bytes += value.len();
            let compressed = if store.compression.on { self.compress(store, value)? } else { None };
            let (is_compressed, value) = (compressed.is_some(), compressed.as_deref().unwrap_or(value));
            let new = Record { is_compressed, value, ..old };
            Ok((new != old).then(|| OwnedRecord::of(new)))
        })?
    }
}

/// Whether a put would certainly store the record as it is.
fn is_current(store: &Store, record: &Record<'_>) -> bool {
    let (on, current) = (store.compression.on, store.compression.current().map_or(0, |of| of.number));
    match record.is_compressed {
        true => on && compression::dictionary_number(record.value) == Some(current),
        false => !on,
    }
}
