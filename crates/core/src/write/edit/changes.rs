//! Works out what a commit changed, for the change log and for watchers.
//!
//! A key gets one change for each commit, from what it held before to what it holds after, so no
//! state that was never committed is shown.

use std::sync::Arc;

use cairnkv_engine::Bytes;
use hashbrown::HashSet;

use super::Editor;
use crate::Result;
use crate::format::catalog::Store;
use crate::format::change::{self, Action, ChangeEntry};
use crate::format::ids::{Position, StoreId};
use crate::format::keyspace::{self, Key};
use crate::format::record::{self, Record};

/// The stores whose changes the writer must work out even when it does not log them.
pub type WatchedStores = Arc<HashSet<StoreId>>;

#[derive(Default)]
pub struct ChangeRecorder {
    watched: WatchedStores,
    pending: Vec<PendingChange>,
    touched_rows: HashSet<Key>,
    /// The changes of the commits that have finished.
    pub changes: Vec<ChangeEntry>,
}

struct PendingChange {
    store: Arc<Store>,
    key: Key,
    /// `None` for a write: whether it is an insert, an update or a delete is known only when the commit ends.
    action: Option<Action>,
    previous: Option<Bytes>,
}

impl ChangeRecorder {
    pub fn watching(watched: WatchedStores) -> Self {
        Self { watched, ..Self::default() }
    }

    pub(super) fn discard_pending(&mut self) {
        (self.pending, self.touched_rows) = Default::default();
    }
}

impl Editor<'_> {
    #[inline]
    fn recorder_for(&mut self, store: &Store) -> Option<&mut ChangeRecorder> {
        let is_logged = self.draft.summary.meta.log_keep_ms > 0;
        self.recorder.as_mut().filter(|recorder| is_logged || recorder.watched.contains(&store.id))
    }

    /// To be called before the record changes.
    #[inline]
    pub(super) fn note_write(
        &mut self,
        store: &Arc<Store>,
        key: &[u8],
        existed: bool,
        action: Action,
    ) -> Result<()> {
        let Some(recorder) = self.recorder_for(store) else { return Ok(()) };
        let row = keyspace::row(store.space, key);
        // An expiry is a change of its own, so a write that follows it is an insert.
        let expired = action == Action::Expire && !recorder.touched_rows.contains(&row);
        if !expired && !recorder.touched_rows.insert(row.clone()) {
            return Ok(());
        }
        let previous = if existed { self.view().peek_cached(&row, |old| old.seal(&row))? } else { None };
        self.charge(previous.as_ref().map_or(0, |sealed| sealed.len()))?;
        let pending = PendingChange {
            store: store.clone(),
            key: key.into(),
            action: expired.then_some(action),
            previous,
        };
        if let Some(recorder) = &mut self.recorder {
            recorder.pending.push(pending);
        }
        Ok(())
    }

    pub(super) fn note_store(&mut self, store: &Arc<Store>, action: Action) {
        if let Some(recorder) = self.recorder_for(store) {
            recorder.pending.push(PendingChange {
                store: store.clone(),
                key: Key::new(),
                action: Some(action),
                previous: None,
            });
        }
    }

    /// Encodes the commit's pending changes, and appends them to the change log if that is on.
    pub(super) fn finish_changes(&mut self) -> Result<()> {
        let Some(recorder) = self.recorder.as_mut().filter(|recorder| !recorder.pending.is_empty()) else {
            return Ok(());
        };
        let mut changes = Vec::new();
        for pending in std::mem::take(&mut recorder.pending) {
            if let Some(change) = self.change_of(&pending)? {
                let position = Position { sequence: self.version, ordinal: changes.len() as u32 };
                if self.draft.summary.meta.log_keep_ms > 0 {
                    self.put_internal(&keyspace::change(position), &change);
                }
                changes.push((position, change));
            }
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.touched_rows = HashSet::new();
            recorder.changes.append(&mut changes);
        }
        Ok(())
    }

    fn change_of(&self, pending: &PendingChange) -> Result<Option<Bytes>> {
        let row = keyspace::row(pending.store.space, &pending.key);
        let previous = pending.previous.as_deref().map(|sealed| Record::reopen(&row, sealed)).transpose()?;
        if let Some(action) = pending.action {
            return Ok(Some(change::encode(
                self.now,
                action,
                &pending.store,
                &pending.key,
                [None, previous],
            )));
        }
        // A store that the same commit went on to clear or drop has a change that says so.
        let Some(store) = self.draft.summary.catalog.in_space(pending.store.space) else { return Ok(None) };
        let sealed = self.draft.rows.get(&row[..]).ok_or_else(|| record::damaged(&row))?;
        let value = sealed.as_deref().map(|sealed| Record::reopen(&row, sealed)).transpose()?;
        let action = match (previous, value) {
            (None, None) => return Ok(None),
            (None, Some(_)) => Action::Insert,
            (Some(_), Some(_)) => Action::Update,
            (Some(_), None) => Action::Delete,
        };
        Ok(Some(change::encode(self.now, action, store, &pending.key, [value, previous])))
    }
}
