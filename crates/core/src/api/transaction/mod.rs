//! A snapshot, the ops to commit, and what was read on the way.
//!
//! Only the ops and the read set reach the writer, which applies the ops to the latest state. The
//! preview exists so that the transaction can read its own writes, and is brought up to date only
//! when it does.

mod savepoints;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use cairnkv_engine::Durability;
use parking_lot::Mutex;

use self::savepoints::{OuterWrite, Savepoints};
use crate::format::catalog::Kind;
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Key};
use crate::format::op::{Alteration, Condition, Op, Put};
use crate::format::wire::Reader;
use crate::read::dry_run::dry_run;
use crate::read::view::View;
use crate::runtime::commit::{Commit, Turn};
use crate::runtime::inner::DatabaseInner;
use crate::runtime::reply::Reply;
use crate::state::draft::Draft;
use crate::state::pins::Pin;
use crate::state::read_set::ReadSet;
use crate::state::snapshot::State;
use crate::write::edit::Editor;
use crate::{Error, Result, limits};

/// Enough that a transaction of a few small writes allocates once.
const FIRST_OPS_BYTES: usize = 384;
/// Up to this size, looking through the writes for a key is cheaper than previewing them.
const SEARCHED_OPS_BYTES: usize = 2048;

/// An optimistic, serializable transaction, or a read-only snapshot. Dropping it discards it.
///
/// Expiry inside it is judged at the moment it began, so that its reads agree with each other.
pub struct Transaction {
    shared: Arc<DatabaseInner>,
    pin: Arc<Pin>,
    sequence: u64,
    now: u64,
    reads: Option<Arc<Mutex<ReadSet>>>,
    /// Shared with forks, and copied when it is written to while one is open.
    preview: Option<Arc<Draft>>,
    writes: Option<Writes>,
    /// Of the call that is being made. See [`Savepoints`].
    depth: usize,
    /// Why it can no longer commit.
    failure: Option<Error>,
}

struct Writes {
    durability: Durability,
    halted: Arc<AtomicBool>,
    ops: Vec<u8>,
    /// How much of `ops` the preview holds.
    previewed: usize,
    savepoints: Savepoints,
    /// The ends of the edges that the open savepoints added.
    ends: Vec<EndRow>,
}

/// The store and row of a record that an edge was found to have in the snapshot.
type EndRow = (StoreId, Key);

impl Transaction {
    /// Without what a commit needs of its handle, it is read-only.
    pub(crate) fn new(
        shared: Arc<DatabaseInner>,
        pin: Pin,
        view: &View<'_>,
        writable: Option<(Durability, Arc<AtomicBool>)>,
    ) -> Self {
        let writes = writable.map(|(durability, halted)| Writes {
            durability,
            halted,
            ops: Vec::new(),
            previewed: 0,
            savepoints: Savepoints::default(),
            ends: Vec::new(),
        });
        let reads = writes.as_ref().map(|_| Arc::new(Mutex::new(ReadSet::at(view.sequence()))));
        Self {
            shared,
            pin: Arc::new(pin),
            sequence: view.sequence(),
            now: view.now(),
            reads,
            preview: None,
            writes,
            depth: usize::MAX,
            failure: None,
        }
    }

    /// Makes the next calls through the open savepoint of this depth, where 0 is the transaction itself.
    /// Until this is called, they go through the innermost.
    #[inline]
    pub fn at_depth(&mut self, depth: usize) -> &mut Self {
        self.depth = depth;
        self
    }

    /// The number of the last commit in its snapshot.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Whether its reads wait for the network.
    pub fn is_remote(&self) -> bool {
        self.shared.is_remote()
    }

    /// Whether [`Transaction::write`] would take these ops without reading anything.
    pub fn is_blind(&self, ops: &[u8]) -> bool {
        let Ok(state) = self.pin.state() else { return true };
        let catalog = self.view(&state).catalog();
        Op::each(ops).all(|op| match op {
            Op::Put(store, put) => {
                put.condition == Condition::default()
                    && catalog.get(store).is_none_or(|store| store.definition.kind != Kind::Relation)
            }
            op => matches!(op, Op::Add { .. } | Op::Clear { .. } | Op::Backfill { .. }),
        })
    }

    /// Lends `work` a view of the snapshot and of the transaction's own writes.
    pub fn read<T>(&mut self, work: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        let state = self.pin.state()?;
        self.note_read();
        self.catch_up(&state)?;
        work(&self.view(&state))
    }

    /// Like [`Transaction::read`], for `work` that looks only at the catalog.
    pub fn read_catalog<T>(&mut self, work: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        let state = self.pin.state()?;
        self.catch_up(&state)?;
        if let (Some(writes), Some(preview)) = (&mut self.writes, &self.preview) {
            writes.savepoints.note_catalog_read(self.depth, &preview.summary.catalog);
        }
        work(&self.view(&state))
    }

    #[inline]
    fn note_read(&mut self) {
        self.writes.iter_mut().for_each(|writes| writes.savepoints.note_read(self.depth));
    }

    /// Like [`Transaction::read`], for `work` that gets this one record and nothing else.
    pub fn read_record<T>(
        &mut self,
        store: StoreId,
        key: &[u8],
        work: impl FnOnce(&View<'_>) -> Result<T>,
    ) -> Result<T> {
        let state = self.pin.state()?;
        self.note_read();
        if self.awaits_preview(&state, store, key) {
            self.catch_up(&state)?;
        }
        work(&self.view(&state))
    }

    /// Whether the writes that the preview lacks may change this record.
    fn awaits_preview(&self, state: &Arc<State>, id: StoreId, key: &[u8]) -> bool {
        let lacking = self.writes.as_ref().map_or(&[][..], |writes| &writes.ops[writes.previewed..]);
        // An edge also changes with the records at its ends.
        let is_edge =
            || self.view(state).catalog().get(id).is_none_or(|store| store.definition.kind == Kind::Relation);
        !lacking.is_empty()
            && (lacking.len() > SEARCHED_OPS_BYTES
                || is_edge()
                || Op::each(lacking).any(|op| op.record().is_none_or(|record| record == (id, key))))
    }

    /// Whether it can neither write nor make another transaction conflict.
    pub fn is_snapshot(&self) -> bool {
        self.reads.is_none() && self.writes.is_none()
    }

    /// A read-only copy that later writes do not change, for a scan to go on from. Its reads count
    /// as this transaction's.
    pub fn fork(&mut self) -> Result<Self> {
        self.note_read();
        self.catch_up(&self.pin.state()?)?;
        let Self { shared, pin, now, reads, preview, .. } = self;
        let (shared, pin, reads, preview) = (shared.clone(), pin.clone(), reads.clone(), preview.clone());
        let (sequence, now) = (self.sequence, *now);
        Ok(Self { shared, pin, sequence, now, reads, preview, writes: None, depth: 0, failure: None })
    }

    /// Adds encoded ops, all or none, and returns the sum of what they yield.
    pub fn write(&mut self, ops: &[u8]) -> Result<f64> {
        let answer = self.append(ops);
        // A stale write comes again, and its caller hears only of that.
        if let Some(writes) = self.writes.as_mut().filter(|_| !matches!(answer, Err(Error::Stale(_)))) {
            writes.savepoints.note_write(self.depth, ops, answer.as_ref().ok().copied());
        }
        answer
    }

    fn append(&mut self, ops: &[u8]) -> Result<f64> {
        let state = self.pin.state()?;
        if self.writes()?.ops.len() + ops.len() > limits::TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge);
        }
        if self.is_remote() && !self.is_blind(ops) {
            self.catch_up(&state)?;
            self.dry_run(&state, ops)?;
        }
        let (mut answer, mut ends) = (0.0, Vec::new());
        let depends = self.note_dependencies(&state, ops, &mut ends);
        if depends.inspect_err(|_| self.note_abandoned(&state, ops, &ends))? {
            self.catch_up(&state)?;
            let applied = self.apply_to_preview(&state, ops);
            answer = applied.inspect_err(|_| self.note_abandoned(&state, ops, &ends))?;
            let writes = self.writes()?;
            writes.previewed += ops.len();
            if !writes.savepoints.is_empty() {
                writes.ends.append(&mut ends);
            }
        }
        let held = &mut self.writes()?.ops;
        held.reserve(ops.len().max(FIRST_OPS_BYTES.saturating_sub(held.len())));
        held.extend_from_slice(ops);
        Ok(answer)
    }

    /// Notes what the answers to `ops` depend on as read, and says whether they depend on anything.
    fn note_dependencies(&self, state: &Arc<State>, ops: &[u8], ends: &mut Vec<EndRow>) -> Result<bool> {
        let (view, mut reader, mut depends) = (self.view(state), Reader(ops), false);
        while !reader.is_empty() {
            let op = Op::decode(&mut reader)?;
            depends |= match &op {
                Op::Put(store, put) => note_put(&view, *store, put, ends)?,
                Op::Delete { store, key, .. } | Op::Expire { store, key, .. } => {
                    view.get(*store, key, |_| ()).map(|_| true)?
                }
                Op::Add { store, .. } | Op::Clear { store, .. } | Op::Backfill { store, .. } => {
                    view.catalog().get(*store).map(|_| false).ok_or(Error::StoreGone(store.0))?
                }
                Op::Create { definition, .. } => view.find_store(definition).map(|_| true)?,
                Op::Alter(id, alteration) => {
                    // An earlier op of this list may be the one that creates the store.
                    view.note_store(*id);
                    // Whether a new index needs a build depends on whether the store is empty.
                    if let (Alteration::DefineIndex(_), Some(store)) = (alteration, view.catalog().get(*id)) {
                        view.note_count(store)?;
                    }
                    true
                }
                Op::Drop { .. } | Op::KeepChanges { .. } => {
                    view.stores();
                    true
                }
            };
        }
        Ok(depends)
    }

    /// Ops that will not reach the commit cannot check their stores and ends there, so those count as read.
    fn note_abandoned(&self, state: &Arc<State>, ops: &[u8], ends: &[EndRow]) {
        let Some(reads) = &self.reads else { return };
        for op in Op::each(ops) {
            if let Op::Put(store, _) | Op::Add { store, .. } | Op::Clear { store, .. } = op {
                reads.lock().note_presence(store, state.catalog.get(store).is_some());
            }
        }
        for (store, row) in ends {
            self.view(state).note_store(*store);
            // The row is noted even when it is over the limit, which the next read then reports.
            drop(reads.lock().note_row(row, true));
        }
    }

    /// Starts a savepoint. Savepoints nest, and end in reverse order.
    pub fn begin_savepoint(&mut self) -> Result<()> {
        let state = self.pin.state()?;
        self.catch_up(&state)?;
        if let Some(writes) = &mut self.writes {
            let preview = self.preview.get_or_insert_with(|| Arc::new(Draft::new(&state)));
            writes.savepoints.begin(self.depth, writes.ops.len(), writes.ends.len(), preview.mark());
        }
        Ok(())
    }

    /// Ends the innermost savepoint. Its reads stay in the read set even when its writes go.
    pub fn end_savepoint(&mut self, keep: bool) {
        if keep {
            self.writes.iter_mut().for_each(|writes| writes.savepoints.release());
        } else if let Err(error) = self.undo_savepoint() {
            // The body has been told things that no longer hold, so the transaction must not commit.
            self.failure.get_or_insert(error);
        }
    }

    fn undo_savepoint(&mut self) -> Result<()> {
        let (Some(writes), Some(preview)) = (&mut self.writes, &mut self.preview) else { return Ok(()) };
        let Some((savepoint, outer_writes)) = writes.savepoints.undo() else { return Ok(()) };
        Arc::make_mut(preview).roll_back(savepoint.mark);
        writes.previewed = savepoint.ops_len;
        let (ops, ends) =
            (writes.ops.split_off(savepoint.ops_len), writes.ends.split_off(savepoint.ends_len));
        // A transaction that has lost its snapshot cannot commit.
        if let Ok(state) = self.pin.state() {
            self.note_abandoned(&state, &ops, &ends);
        }
        if savepoint.is_relied_on {
            return Err(Error::SawUndoneWrites);
        }
        for OuterWrite { depth, ops, answer } in outer_writes {
            self.depth = depth;
            match (self.write(&ops), answer) {
                (Ok(again), Some(answer)) if again == answer => {}
                (Err(_), None) => {}
                (Err(error @ Error::Engine(_)), _) => return Err(error),
                _ => return Err(Error::SawUndoneWrites),
            }
        }
        Ok(())
    }

    /// Hands the writes to the writer, which answers through `reply`. Returns false when there are
    /// none: a transaction that only read took effect at its snapshot, and no answer will come.
    ///
    /// Whatever the result, the transaction is over.
    pub fn commit(&mut self, turn: Option<Turn>, reply: Reply) -> Result<bool> {
        let usable = self.pin.state().map(drop);
        self.pin.release();
        self.failure.take().map_or(Ok(()), Err)?;
        let Some(writes) = self.writes.take().filter(|writes| !writes.ops.is_empty()) else {
            return Ok(false);
        };
        usable?;
        let (Writes { ops, durability, halted, .. }, reads) = (writes, self.reads.take());
        let read_bytes = reads.as_ref().map_or(0, |reads| reads.lock().bytes());
        self.shared.queue.commit(Commit {
            accepted: Instant::now(),
            ops,
            read_bytes,
            reads,
            halted,
            turn,
            durability,
            reply,
        })?;
        Ok(true)
    }

    fn writes(&mut self) -> Result<&mut Writes> {
        self.writes.as_mut().ok_or(Error::ReadOnlyTransaction)
    }

    fn view<'a>(&'a self, state: &'a Arc<State>) -> View<'a> {
        let (draft, reads) = (self.preview.as_deref(), self.reads.as_deref());
        View { context: &self.shared.context, state, draft, reads, now: self.now.into() }
    }

    fn catch_up(&mut self, state: &Arc<State>) -> Result<()> {
        let Some(writes) = self.writes.as_mut().filter(|writes| writes.previewed < writes.ops.len()) else {
            return Ok(());
        };
        let (ops, previewed) = (std::mem::take(&mut writes.ops), writes.previewed);
        let applied = self
            .dry_run(state, &ops[previewed..])
            .and_then(|()| self.apply_to_preview(state, &ops[previewed..]));
        let writes = self.writes()?;
        writes.ops = ops;
        applied.map(|_| writes.previewed = writes.ops.len())
    }

    fn dry_run(&mut self, state: &Arc<State>, ops: &[u8]) -> Result<()> {
        if !self.is_remote() {
            return Ok(());
        }
        let draft = Arc::make_mut(self.preview.get_or_insert_with(|| Arc::new(Draft::new(state))));
        let mark = draft.mark();
        let rehearsed = dry_run(state, |stage| {
            draft.roll_back(mark.clone());
            Editor::new(&self.shared.context, stage, draft, self.now, None).dry_run(ops);
        });
        draft.roll_back(mark);
        rehearsed
    }

    fn apply_to_preview(&mut self, state: &Arc<State>, ops: &[u8]) -> Result<f64> {
        let draft = Arc::make_mut(self.preview.get_or_insert_with(|| Arc::new(Draft::new(state))));
        let mark = draft.mark();
        let mut editor = Editor::new(&self.shared.context, state, draft, self.now, None);
        let result = crate::catch_panic(|| editor.apply_all(ops));
        if result.is_err() {
            draft.roll_back(mark);
        }
        if self.writes.as_ref().is_some_and(|writes| writes.savepoints.is_empty()) {
            draft.forget_marks();
        }
        result
    }
}

/// Notes what a put depends on, and says whether it can fail for what the snapshot holds.
fn note_put(view: &View<'_>, id: StoreId, put: &Put<'_>, ends: &mut Vec<EndRow>) -> Result<bool> {
    let store = view.catalog().get(id).ok_or(Error::StoreGone(id.0))?;
    if put.index_values.layout != store.layout {
        return Err(Error::Stale(Some(Arc::new(store.describe()?))));
    }
    let is_conditional = put.condition != Condition::default();
    if is_conditional {
        view.get(id, put.key, |_| ())?;
    }
    if store.definition.kind != Kind::Relation {
        return Ok(is_conditional);
    }
    // The commit checks by itself that the ends still exist, so writes to them need not conflict.
    // Only an end that is missing has told the body something.
    for (_, records, key) in view.end_records(store, put.key) {
        let Some(records) = records else {
            view.stores();
            continue;
        };
        let row = keyspace::row(records.space, &key);
        if view.peek(&row, |end| view.is_live(&end))? != Some(true) {
            view.get(records.id, &key, |_| ())?;
        } else if view.draft.is_none_or(|draft| !draft.rows.contains_key(&row[..])) {
            ends.push((records.id, row));
        }
    }
    Ok(true)
}
