//! The ops on records. All of them end in [`Editor::replace`].

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::Span;

use super::{Editor, ROW_OVERHEAD};
use crate::format::catalog::{Kind, Store};
use crate::format::change::Action;
use crate::format::ids::StoreId;
use crate::format::index::Packed;
use crate::format::keyspace::{self, Key};
use crate::format::op::{Condition, Presence, Put, Ttl};
use crate::format::record::{Record, damaged};
use crate::format::store_version::StoreVersion;
use crate::format::wire::Reader;
use crate::read::view::OwnedRecord;
use crate::state::clock::END_OF_TIME;
use crate::{Error, Result};

/// Beyond this a double no longer holds every integer.
const MAX_SAFE_INTEGER: f64 = 9_007_199_254_740_991.0;
/// How many rows are gathered at a time for removal.
pub(super) const ROWS_AT_ONCE: usize = 1024;

/// The fields of a stored record that are needed to replace it.
pub(super) struct OldRecord {
    pub version: u64,
    pub expires_at: Option<u64>,
    pub store_version: StoreVersion,
    pub entries: Packed,
}

impl From<Record<'_>> for OldRecord {
    fn from(record: Record<'_>) -> Self {
        let Record { version, expires_at, store_version, entries, .. } = record;
        Self { version, expires_at, store_version, entries: entries.into() }
    }
}

impl Editor<'_> {
    pub(super) fn put(&mut self, id: StoreId, put: &Put<'_>) -> Result<()> {
        let store = self.store(id)?;
        let entries = &self.pack_entries(&store, put.key, put.index_values)?;
        let store_version = put.store_version;
        if put.condition.presence == Presence::Outdated
            && self.load_live(&store, put.key)?.is_none_or(|old| old.store_version >= store_version)
        {
            return Ok(());
        }
        let store =
            if store_version == store.versions.current { store } else { self.admit_version(store, put)? };
        let store = if entries.is_empty() { store } else { self.note_pending(store, entries)? };
        if store.definition.kind == Kind::Relation {
            self.check_ends(&store, put.key)?;
        }
        let old = self.load_live(&store, put.key)?;
        self.check(&store, put.key, put.condition, old.as_ref())?;
        let dictionary = self.dictionary_number(&store, put.dictionary)?;
        let expires_at = self.expiry(put.ttl, old.as_ref());
        let compressed = self.compress_new(&store, put.value)?;
        let (is_compressed, value) = (compressed.is_some(), compressed.as_deref().unwrap_or(put.value));
        let version = self.version;
        let new = Record { version, expires_at, dictionary, store_version, entries, is_compressed, value };
        self.write(&store, put.key, old, new)
    }

    pub(super) fn delete(&mut self, id: StoreId, key: &[u8], condition: Condition) -> Result<bool> {
        let store = self.store(id)?;
        let old = self.load_live(&store, key)?;
        self.check(&store, key, condition, old.as_ref())?;
        old.map_or(Ok(false), |old| self.remove(&store, key, old, Action::Delete).map(|()| true))
    }

    pub(super) fn expire(&mut self, id: StoreId, key: &[u8], ttl: Ttl) -> Result<bool> {
        let store = self.store(id)?;
        let Some(old) = self.load_live(&store, key)? else { return Ok(false) };
        let row = keyspace::row(store.space, key);
        // The cache may hold the value decompressed, or compressed with a dictionary that a transaction's snapshot lacks.
        let kept = match store.compression.on || self.is_preview() {
            true => self.view().peek(&row, OwnedRecord::of)?,
            false => self.view().peek_cached(&row, OwnedRecord::of)?,
        };
        let kept = kept.ok_or_else(|| damaged(&row))?;
        self.charge(kept.record().value.len())?;
        let expires_at = self.expiry(ttl, Some(&old));
        let new = Record { version: self.version, expires_at, ..kept.record() };
        self.write(&store, key, Some(old), new).map(|()| true)
    }

    pub(super) fn add(&mut self, id: StoreId, key: &[u8], amount: f64, ttl: Ttl) -> Result<f64> {
        let store = self.store(id)?;
        let old = self.load_live(&store, key)?;
        let row = keyspace::row(store.space, key);
        let before = self.view().peek_cached(&row, |record| Reader(record.value).f64())?.unwrap_or(Some(0.0));
        let total = before.ok_or_else(|| damaged(&row))? + amount;
        // In a preview the total is not final, and the error would reach whichever read came next.
        if !self.is_preview() && (total.is_nan() || total.abs() > MAX_SAFE_INTEGER) {
            return Err(Error::CounterOverflow { record: store.show(key), total });
        }
        let expires_at = self.expiry(if old.is_some() { Ttl::Keep } else { ttl }, old.as_ref());
        let new =
            Record { version: self.version, expires_at, value: &total.to_le_bytes(), ..Record::default() };
        self.write(&store, key, old, new).map(|()| total)
    }

    /// The first [`ROWS_AT_ONCE`] rows of `span`, each with the result of `extract`, which must not need the value.
    pub(super) fn collect_rows<T>(
        &self,
        span: Span<'_>,
        mut extract: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<(Key, T)>> {
        let mut rows = Vec::new();
        self.view().without_values().walk(span, |row, sealed| {
            rows.push((Key::from_slice(row), extract(row, sealed)?));
            Ok(if rows.len() < ROWS_AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(rows)
    }

    pub(super) fn has_expired(&self, old: &OldRecord) -> bool {
        old.expires_at.is_some_and(|at| at <= self.now)
    }

    /// A transaction saw its own writes as version 0, whatever number its commit now has.
    fn version_seen(&self, old: &OldRecord) -> u64 {
        if old.version == self.version { 0 } else { old.version }
    }

    /// The record under `key`. One that has expired or been cleared is removed first, as the sweeper would have.
    pub(super) fn load_live(&mut self, store: &Arc<Store>, key: &[u8]) -> Result<Option<OldRecord>> {
        if self.view().may_have_lost_ends(store)? {
            self.remove_expired_ends(store, key)?;
        }
        let row = keyspace::row(store.space, key);
        match self.view().without_values().peek_cached(&row, |record| OldRecord::from(record))? {
            Some(old) if self.has_expired(&old) || store.cleared.hides(key, old.version) => {
                self.remove(store, key, old, Action::Expire).map(|()| None)
            }
            old => Ok(old),
        }
    }

    fn check(&self, store: &Store, key: &[u8], condition: Condition, old: Option<&OldRecord>) -> Result<()> {
        match (condition.presence, old) {
            (Presence::Required, None) => return Err(Error::NotFound { record: store.show(key) }),
            (Presence::Forbidden, Some(_)) => return Err(Error::KeyExists { record: store.show(key) }),
            _ => {}
        }
        let found = old.map(|old| self.version_seen(old));
        match condition.version {
            Some(expected) if expected != found => {
                let show =
                    |version: Option<u64>| version.map_or("absent".into(), |v| format!("at version {v}"));
                Err(Error::VersionMismatch {
                    record: store.show(key),
                    expected: show(expected),
                    found: show(found),
                })
            }
            _ => Ok(()),
        }
    }

    fn expiry(&self, ttl: Ttl, old: Option<&OldRecord>) -> Option<u64> {
        match ttl {
            Ttl::Forever => None,
            Ttl::Keep => old?.expires_at,
            Ttl::Until(time) => Some(time.clamp(1, END_OF_TIME)),
            Ttl::Millis(milliseconds) => Some(self.now.saturating_add(milliseconds).min(END_OF_TIME)),
        }
    }

    fn write(
        &mut self,
        store: &Arc<Store>,
        key: &[u8],
        old: Option<OldRecord>,
        new: Record<'_>,
    ) -> Result<()> {
        self.note_write(store, key, old.is_some(), Action::Update)?;
        self.mark_if_cleared(store, key);
        self.replace(store, key, old, Some(new))
    }

    /// Removes a record and its edges.
    pub(super) fn remove(
        &mut self,
        store: &Arc<Store>,
        key: &[u8],
        old: OldRecord,
        action: Action,
    ) -> Result<()> {
        self.charge(key.len() + ROW_OVERHEAD)?;
        if self.view().is_cleared(store, key, old.version)? {
            return self.purge(store, key, old);
        }
        self.remove_edges_of(store, key, true)?;
        self.note_write(store, key, true, action)?;
        self.draft.summary.expired += u64::from(action == Action::Expire);
        self.replace(store, key, Some(old), None)
    }

    /// Replaces `old` with `new`, and updates the index rows, the space's statistics and the expiry entry.
    pub(super) fn replace(
        &mut self,
        store: &Store,
        key: &[u8],
        old: Option<OldRecord>,
        new: Option<Record<'_>>,
    ) -> Result<()> {
        if !store.indexes.is_empty() {
            self.reindex(store, key, old.as_ref(), new)?;
        }
        let row = keyspace::row(store.space, key);
        let old_expiry = old.as_ref().and_then(|old| old.expires_at);
        let new_expiry = new.and_then(|new| new.expires_at);
        if old_expiry != new_expiry {
            if let Some(at) = old_expiry {
                self.draft.remove(&keyspace::expiry(at, &row));
            }
            if let Some(at) = new_expiry {
                self.put_internal(&keyspace::expiry(at, &row), &[]);
            }
        }
        let mut space_stats = self.view().space_stats(store.space)?;
        let moved = |count: u64, was: bool, is: bool| (count + u64::from(is)).saturating_sub(u64::from(was));
        space_stats.records = moved(space_stats.records, old.is_some(), new.is_some());
        space_stats.expiring = moved(space_stats.expiring, old_expiry.is_some(), new_expiry.is_some());
        space_stats.changed = self.version;
        if old.is_some() != new.is_some() {
            space_stats.resized = self.version;
        }
        self.draft.set_space_stats(store.space, space_stats);
        match new {
            Some(new) => self.draft.put(&row, new),
            None => self.draft.remove(&row),
        }
        Ok(())
    }
}
