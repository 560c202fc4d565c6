//! The ops on records. All of them end in [`Editor::replace`].

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::Span;

use super::{Editor, ROW_OVERHEAD};
use crate::catalog::{Store, StoreId};
use crate::clock::END_OF_TIME;
use crate::keyspace::{self, Bounds, Key};
use crate::op::{Condition, Life, Presence, Put};
use crate::record::{Record, damaged};
use crate::wire::Reader;
use crate::{Error, Result};

/// Beyond this a double no longer holds every integer.
const MAX_SAFE_INTEGER: f64 = 9_007_199_254_740_991.0;
/// How many rows are gathered at a time for removal.
pub(super) const ROWS_AT_ONCE: usize = 1024;

/// What must be known of a stored record to replace it.
pub(super) struct Old {
    version: u64,
    pub expires_at: Option<u64>,
}

impl From<Record<'_>> for Old {
    fn from(record: Record<'_>) -> Self {
        Self { version: record.version, expires_at: record.expires_at }
    }
}

impl Editor<'_> {
    pub(super) fn put(&mut self, id: StoreId, put: &Put<'_>) -> Result<()> {
        let store = self.store(id)?;
        let old = self.live(&store, put.key)?;
        self.check(&store, put.key, put.condition, old.as_ref())?;
        let dictionary = self.dictionary_number(&store, put.dictionary)?;
        let expires_at = self.expiry(put.life, old.as_ref());
        let new = Record { version: self.version, expires_at, dictionary, value: put.value };
        self.replace(&store, put.key, old, Some(new))
    }

    pub(super) fn delete(&mut self, id: StoreId, key: &[u8], condition: Condition) -> Result<bool> {
        let store = self.store(id)?;
        let old = self.live(&store, key)?;
        self.check(&store, key, condition, old.as_ref())?;
        let existed = old.is_some();
        if existed {
            self.replace(&store, key, old, None)?;
        }
        Ok(existed)
    }

    pub(super) fn expire(&mut self, id: StoreId, key: &[u8], life: Life) -> Result<bool> {
        let store = self.store(id)?;
        let Some(old) = self.live(&store, key)? else { return Ok(false) };
        let row = keyspace::row(store.space, key);
        let kept = self.view().peek_cached(&row, |record| (record.dictionary, record.value.to_vec()))?;
        let (dictionary, value) = kept.ok_or_else(|| damaged(&row))?;
        self.spend(value.len())?;
        let expires_at = self.expiry(life, Some(&old));
        let new = Record { version: self.version, expires_at, dictionary, value: &value };
        self.replace(&store, key, Some(old), Some(new)).map(|()| true)
    }

    pub(super) fn add(&mut self, id: StoreId, key: &[u8], amount: f64, life: Life) -> Result<f64> {
        let store = self.store(id)?;
        let old = self.live(&store, key)?;
        let row = keyspace::row(store.space, key);
        let before = self.view().peek_cached(&row, |record| Reader(record.value).f64())?.unwrap_or(Some(0.0));
        let total = before.ok_or_else(|| damaged(&row))? + amount;
        // In a preview the total is not final, and the error would reach whichever read came next.
        if self.version != 0 && (total.is_nan() || total.abs() > MAX_SAFE_INTEGER) {
            return Err(Error::CounterOverflow { record: store.show(key), total });
        }
        let expires_at = self.expiry(if old.is_some() { Life::Kept } else { life }, old.as_ref());
        let new =
            Record { version: self.version, expires_at, value: &total.to_le_bytes(), ..Record::default() };
        self.replace(&store, key, old, Some(new)).map(|()| total)
    }

    pub(super) fn clear(&mut self, id: StoreId, span: Span<'_>) -> Result<()> {
        let store = self.store(id)?;
        if span == keyspace::WHOLE {
            return self.clear_store(&store);
        }
        let mut bounds = Bounds::within(store.space, span);
        loop {
            let rows = self.gather(bounds.span(), |row, sealed| Record::open(row, sealed).map(Old::from))?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            bounds.start = keyspace::after(last);
            for (row, old) in rows {
                let (_, key) = keyspace::split(&row).ok_or_else(|| damaged(&row))?;
                self.spend(row.len() + ROW_OVERHEAD)?;
                self.replace(&store, key, Some(old), None)?;
            }
        }
    }

    /// The first [`ROWS_AT_ONCE`] rows of `span`, each with what `extract` makes of it.
    pub(super) fn gather<T>(
        &self,
        span: Span<'_>,
        mut extract: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<(Key, T)>> {
        let mut rows = Vec::new();
        self.view().walk(span, |row, sealed| {
            rows.push((Key::from_slice(row), extract(row, sealed)?));
            Ok(if rows.len() < ROWS_AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(rows)
    }

    fn store(&self, id: StoreId) -> Result<Arc<Store>> {
        self.draft.summary.catalog.get(id).cloned().ok_or(Error::StoreGone)
    }

    /// The record under `key`. One that has expired is removed first, as the sweeper would have.
    pub(super) fn live(&mut self, store: &Store, key: &[u8]) -> Result<Option<Old>> {
        let old = self.view().peek_cached(&keyspace::row(store.space, key), |record| Old::from(record))?;
        if old.as_ref().is_some_and(|old| old.expires_at.is_some_and(|at| at <= self.now)) {
            self.draft.summary.expired += 1;
            return self.replace(store, key, old, None).map(|()| None);
        }
        Ok(old)
    }

    fn check(&self, store: &Store, key: &[u8], condition: Condition, old: Option<&Old>) -> Result<()> {
        match (condition.presence, old) {
            (Presence::Required, None) => return Err(Error::NotFound { record: store.show(key) }),
            (Presence::Forbidden, Some(_)) => return Err(Error::KeyExists { record: store.show(key) }),
            _ => {}
        }
        // A transaction saw its own writes as version 0, whatever number its commit now has.
        let found = old.map(|old| if old.version == self.version { 0 } else { old.version });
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

    fn expiry(&self, life: Life, old: Option<&Old>) -> Option<u64> {
        match life {
            Life::Endless => None,
            Life::Kept => old?.expires_at,
            Life::Lasts(milliseconds) => Some(self.now.saturating_add(milliseconds).min(END_OF_TIME)),
        }
    }

    /// Puts `new` in the place of `old`, along with the tally and the expiry entry.
    fn replace(
        &mut self,
        store: &Store,
        key: &[u8],
        old: Option<Old>,
        new: Option<Record<'_>>,
    ) -> Result<()> {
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
        let mut tally = self.view().tally(store.space)?;
        let moved = |count: u64, was: bool, is: bool| (count + u64::from(is)).saturating_sub(u64::from(was));
        tally.records = moved(tally.records, old.is_some(), new.is_some());
        tally.expiring = moved(tally.expiring, old_expiry.is_some(), new_expiry.is_some());
        tally.changed = self.version;
        if old.is_some() != new.is_some() {
            tally.resized = self.version;
        }
        self.draft.set_tally(store.space, tally);
        match new {
            Some(new) => self.draft.put(&row, new),
            None => self.draft.remove(&row),
        }
        Ok(())
    }
}
