//! Works out what a commit changed, for the change log and for watchers.
//!
//! A key gets one change for each commit, from what it held before to what it holds after, so no
//! state that was never committed is shown.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::Span;
use hashbrown::HashSet;

use super::{Editor, ROW_OVERHEAD};
use crate::format::catalog::Store;
use crate::format::change::{Action, Change, ChangeEntry, StoreLabel};
use crate::format::change_log::{self, Packs};
use crate::format::ids::{Position, StoreId};
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::{Record, damaged};
use crate::format::wire::Reader;
use crate::read::view::{OwnedRecord, View};
use crate::state::draft::Draft;
use crate::{Error, Result, limits};

/// Clearing a table takes time by its capacity, so one that a large commit has grown shrinks to this.
const KEPT_ROWS: usize = 64;

/// The stores whose changes the writer must work out even when it does not log them.
pub type WatchedStores = Arc<HashSet<StoreId>>;

#[derive(Default)]
pub struct ChangeRecorder {
    watched: WatchedStores,
    pending: Vec<PendingChange>,
    /// Each store as it was before a pending clear of a range.
    before_clears: Vec<Arc<Store>>,
    /// The records that the pending changes replace, end to end.
    replaced: Vec<u8>,
    touched_rows: HashSet<Key>,
    /// What the commits that have finished add to the change log.
    packs: Packs,
    /// What they changed in the watched stores.
    changes: Vec<ChangeEntry>,
}

struct PendingChange {
    store: Arc<Store>,
    row: Key,
    /// `None` for a write: whether it is an insert, an update or a delete is known only when the commit ends.
    action: Option<Action>,
    /// Where its previous value starts in `replaced`.
    previous: Option<usize>,
    /// Of a cleared range: the rows that it stands for, each of which gets a change.
    range: Option<Box<Bounds>>,
}

/// What a run of commits changed.
#[derive(Default)]
pub struct Recorded {
    /// The changes to the watched stores.
    pub changes: Vec<ChangeEntry>,
    pub has_logged: bool,
}

impl ChangeRecorder {
    pub fn watching(watched: WatchedStores) -> Self {
        Self { watched, ..Self::default() }
    }

    /// Adds the change log's new rows to `draft`.
    pub fn finish(self, draft: &mut Draft) -> Recorded {
        let mut has_logged = false;
        for (last, pack) in self.packs.finish() {
            let record = Record { version: last.sequence, value: &pack, ..Record::default() };
            draft.put(&keyspace::change_pack(last), record);
            has_logged = true;
        }
        Recorded { changes: self.changes, has_logged }
    }

    pub(super) fn discard_pending(&mut self) {
        self.pending.clear();
        self.before_clears.clear();
        self.replaced.clear();
        self.touched_rows.clear();
        self.touched_rows.shrink_to(KEPT_ROWS);
    }

    /// Turns the pending changes into those of commit `sequence`: all of them, or after an error none.
    fn record(&mut self, view: &View<'_>, draft: &Draft, sequence: u64) -> Result<()> {
        let (mark, kept) = (self.packs.mark(), self.changes.len());
        let (mut position, mut encoded) = (Position { sequence, ordinal: 0 }, Vec::new());
        let mut emit = |change: &Change<'_>| {
            if draft.summary.meta.log_keep_ms > 0 {
                self.packs.push(position, change);
            }
            if change.store.ids().any(|id| self.watched.contains(&id)) {
                encoded.clear();
                change.encode(&mut encoded);
                self.changes.push((position, encoded[..].into()));
            }
            position.ordinal += 1;
        };
        let mut room = limits::TRANSACTION_BYTES;
        let recorded = self.pending.iter().try_for_each(|pending| match &pending.range {
            Some(bounds) => pending.each_cleared(view, bounds, sequence, &mut room, &mut emit),
            None => pending.resolve(view, draft, &self.replaced, &mut emit),
        });
        if recorded.is_err() {
            self.packs.roll_back(mark);
            self.changes.truncate(kept);
        }
        self.discard_pending();
        recorded
    }
}

impl PendingChange {
    /// Emits the removal of each record that the range has hidden. `store` is as it was before the clear.
    fn each_cleared(
        &self,
        view: &View<'_>,
        bounds: &Bounds,
        sequence: u64,
        room: &mut usize,
        emit: &mut impl FnMut(&Change<'_>),
    ) -> Result<()> {
        let store = &self.store;
        if view.catalog().in_space(store.space).is_none() {
            return Ok(());
        }
        view.walk_uncleared(store, bounds.span(), |row, sealed| {
            let (record, (_, key)) =
                (Record::open(row, sealed)?, keyspace::split(row).ok_or_else(|| damaged(row))?);
            if record.version < sequence && !view.is_cleared(store, key, record.version)? {
                let action = if view.is_live(&record) { Action::Delete } else { Action::Expire } as u8;
                let bytes = view.expand(store, key, record, |previous| {
                    let (time, records) = (view.now(), [None, Some(previous)]);
                    emit(&Change { time, store: StoreLabel::of(store), key, action, records });
                    key.len() + previous.value.len() + ROW_OVERHEAD
                })?;
                *room = room.checked_sub(bytes).ok_or(Error::TransactionTooLarge)?;
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Lends `found` the change that it has come to by the end of its commit, if any. Its values are never
    /// compressed, so the change log needs no dictionary of compression.
    fn resolve(
        &self,
        view: &View<'_>,
        draft: &Draft,
        replaced: &[u8],
        found: impl FnOnce(&Change<'_>),
    ) -> Result<()> {
        let row = &self.row[..];
        let (space, key) = keyspace::split(row).ok_or_else(|| damaged(row))?;
        let previous = self.previous.and_then(|at| change_log::take_record(&mut Reader(replaced.get(at..)?)));
        let change = |action: Action, value: Option<Record<'_>>| {
            let (time, store) = (view.now(), StoreLabel::of(&self.store));
            found(&Change { time, store, key, action: action as u8, records: [value, previous] });
        };
        if let Some(action) = self.action {
            change(action, None);
            return Ok(());
        }
        // A store that the same commit went on to clear or drop has a change that says so.
        let Some(store) = draft.summary.catalog.in_space(space) else { return Ok(()) };
        let sealed = draft.rows.get(row).ok_or_else(|| damaged(row))?;
        let value = sealed.as_deref().map(|sealed| Record::reopen(row, sealed)).transpose()?;
        let action = if previous.is_some() { Action::Update } else { Action::Insert };
        match value {
            Some(value) => view.expand(store, key, value, |value| change(action, Some(value)))?,
            None if previous.is_some() => change(Action::Delete, None),
            None => {}
        }
        Ok(())
    }
}

impl Editor<'_> {
    #[inline]
    fn recorder_for(&mut self, store: &Store) -> Option<&mut ChangeRecorder> {
        let is_logged = self.draft.summary.meta.log_keep_ms > 0 && !store.is_internal();
        self.recorder
            .as_mut()
            .filter(|recorder| is_logged || store.ids().any(|id| recorder.watched.contains(&id)))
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
        if !expired && !recorder.touched_rows.insert(Key::from_slice(&row)) {
            return Ok(());
        }
        let mut replaced = std::mem::take(&mut recorder.replaced);
        let start = replaced.len();
        let kept = if existed { self.keep_previous(store, key, &row, &mut replaced) } else { Ok(None) };
        let Some(recorder) = &mut self.recorder else { return Ok(()) };
        recorder.replaced = replaced;
        let kept = kept?;
        let (action, previous) = (expired.then_some(action), kept.map(|_| start));
        recorder.pending.push(PendingChange { store: store.clone(), row, action, previous, range: None });
        self.charge(kept.unwrap_or(0))
    }

    /// Appends the record under `row` to `replaced`, and returns the length of its value.
    #[inline]
    fn keep_previous(
        &self,
        store: &Store,
        key: &[u8],
        row: &[u8],
        replaced: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        let (view, mut compressed) = (self.view(), None);
        let mut keep = |old: Record<'_>| {
            change_log::put_record(replaced, &old);
            old.value.len()
        };
        let kept = view.peek_cached(row, |old| {
            compressed = old.is_compressed.then(|| OwnedRecord::of(old));
            compressed.is_none().then(|| keep(store.with_dictionary_name(old)))
        })?;
        compressed.map_or(Ok(kept.flatten()), |old| view.expand(store, key, old.record(), keep).map(Some))
    }

    pub(super) fn note_store(&mut self, store: &Arc<Store>, action: Action) {
        if let Some(recorder) = self.recorder_for(store) {
            recorder.pending.push(PendingChange {
                store: store.clone(),
                row: keyspace::row(store.space, &[]),
                action: Some(action),
                previous: None,
                range: None,
            });
        }
    }

    /// The commit's earlier writes to the store are reported after the rename, as it is now. A key has one
    /// change, whose value may need a dictionary that only the new id has.
    pub(super) fn note_rename(&mut self, store: &Arc<Store>) {
        self.note_store(store, Action::Rename);
        let Some(recorder) = &mut self.recorder else { return };
        let is_write = |pending: &mut PendingChange| {
            pending.store.space == store.space && pending.action.is_none() && pending.range.is_none()
        };
        let writes: Vec<_> = recorder.pending.extract_if(.., is_write).collect();
        recorder
            .pending
            .extend(writes.into_iter().map(|write| PendingChange { store: store.clone(), ..write }));
    }

    /// Whether anyone hears of the store's changes.
    pub(super) fn is_recorded(&mut self, store: &Store) -> bool {
        self.recorder_for(store).is_some()
    }

    /// To be called before the range is hidden.
    pub(super) fn note_range(&mut self, store: &Arc<Store>, span: Span<'_>) {
        if let Some(recorder) = self.recorder_for(store) {
            recorder.before_clears.push(store.clone());
            let (store, range) = (store.clone(), Some(Box::new(Bounds::within(store.space, span))));
            recorder.pending.push(PendingChange {
                store,
                row: Key::new(),
                action: None,
                previous: None,
                range,
            });
        }
    }

    /// Whether an earlier commit had cleared the record already, though a range of this one may have replaced its range.
    pub(super) fn was_cleared_earlier(&mut self, store: &Arc<Store>, key: &[u8], version: u64) -> bool {
        let recorder = self.recorder_for(store);
        let first =
            recorder.and_then(|it| it.before_clears.iter().find(|before| before.space == store.space));
        first.is_some_and(|before| before.cleared.hides(key, version))
    }

    /// Records the commit's pending changes, for the change log if that is on and for watchers.
    pub(super) fn finish_changes(&mut self) -> Result<()> {
        match &mut self.recorder {
            Some(recorder) if !recorder.pending.is_empty() => {
                let view = View {
                    draft: Some(self.draft),
                    now: self.now.into(),
                    ..View::of(self.context, self.state)
                };
                recorder.record(&view, self.draft, self.version)
            }
            _ => Ok(()),
        }
    }
}
