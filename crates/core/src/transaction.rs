//! A snapshot, the ops to commit, and what was read on the way.
//!
//! Only the ops and the read set reach the writer, which applies the ops to the latest state. The
//! preview exists so that the transaction can read its own writes, and is brought up to date only
//! when it does.

use std::sync::Arc;

use cairnkv_engine::Durability;
use parking_lot::Mutex;

use crate::draft::{Draft, Mark};
use crate::edit::Editor;
use crate::op::{Condition, Op};
use crate::pins::Pin;
use crate::read_set::ReadSet;
use crate::shared::Shared;
use crate::state::State;
use crate::view::View;
use crate::wire::Reader;
use crate::writer::{Commit, Reply, Turn};
use crate::{Error, Result, limits};

/// Enough that a transaction of a few small writes allocates once.
const FIRST_OPS_BYTES: usize = 384;

/// An optimistic, serializable transaction, or a read-only snapshot. Dropping it discards it.
///
/// Expiry inside it is judged at the moment it began, so that its reads agree with each other.
pub struct Transaction {
    shared: Arc<Shared>,
    pin: Arc<Pin>,
    now: u64,
    reads: Option<Arc<Mutex<ReadSet>>>,
    /// Shared with forks, and copied when it is written to while one is open.
    preview: Option<Arc<Draft>>,
    writes: Option<Writes>,
}

struct Writes {
    durability: Durability,
    ops: Vec<u8>,
    /// How much of `ops` the preview holds.
    previewed: usize,
    savepoints: Vec<(usize, Mark)>,
}

impl Transaction {
    /// Without a `durability` to commit with, it is read-only.
    pub(crate) fn new(
        shared: Arc<Shared>,
        pin: Pin,
        view: &View<'_>,
        durability: Option<Durability>,
    ) -> Self {
        let writes = durability.map(|durability| Writes {
            durability,
            ops: Vec::new(),
            previewed: 0,
            savepoints: Vec::new(),
        });
        let reads = writes.as_ref().map(|_| Arc::new(Mutex::new(ReadSet::at(view.sequence()))));
        Self { shared, pin: Arc::new(pin), now: view.now(), reads, preview: None, writes }
    }

    /// Lends `work` a view of the snapshot and of the transaction's own writes.
    pub fn read<T>(&mut self, work: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        let state = self.pin.state()?;
        self.catch_up(&state)?;
        work(&self.view(&state))
    }

    /// A read-only copy that later writes do not change, for a scan to go on from. Its reads count
    /// as this transaction's.
    pub fn fork(&mut self) -> Result<Self> {
        self.catch_up(&self.pin.state()?)?;
        let Self { shared, pin, now, reads, preview, .. } = self;
        let (shared, pin, reads, preview) = (shared.clone(), pin.clone(), reads.clone(), preview.clone());
        Ok(Self { shared, pin, now: *now, reads, preview, writes: None })
    }

    /// Adds encoded ops, all or none, and returns the sum of what they yield.
    pub fn write(&mut self, ops: &[u8]) -> Result<f64> {
        let state = self.pin.state()?;
        if self.writes()?.ops.len() + ops.len() > limits::TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge);
        }
        let mut answer = 0.0;
        if self.note_dependencies(&state, ops)? {
            self.catch_up(&state)?;
            answer = self.apply_to_preview(&state, ops)?;
            self.writes()?.previewed += ops.len();
        }
        let held = &mut self.writes()?.ops;
        held.reserve(ops.len().max(FIRST_OPS_BYTES.saturating_sub(held.len())));
        held.extend_from_slice(ops);
        Ok(answer)
    }

    /// Notes what the answers to `ops` depend on as read, and says whether they depend on anything.
    fn note_dependencies(&self, state: &Arc<State>, ops: &[u8]) -> Result<bool> {
        let (view, mut reader, mut depends) = (self.view(state), Reader(ops), false);
        while !reader.is_empty() {
            let op = Op::decode(&mut reader)?;
            match &op {
                Op::Put(store, put) if put.condition != Condition::default() => {
                    view.get(*store, put.key, |_| ()).map(drop)?
                }
                Op::Delete { store, key, .. } | Op::Expire { store, key, .. } => {
                    view.get(*store, key, |_| ()).map(drop)?
                }
                Op::Create { definition, .. } => view.find_store(definition).map(drop)?,
                Op::Drop { .. } => drop(view.stores()),
                Op::Put(store, _) | Op::Add { store, .. } | Op::Clear { store, .. } => {
                    view.catalog().get(*store).ok_or(Error::StoreGone)?;
                    continue;
                }
            }
            depends = true;
        }
        Ok(depends)
    }

    /// Starts a savepoint. Savepoints nest, and end in reverse order.
    pub fn begin_savepoint(&mut self) -> Result<()> {
        let state = self.pin.state()?;
        self.catch_up(&state)?;
        if let Some(writes) = &mut self.writes {
            let preview = self.preview.get_or_insert_with(|| Arc::new(Draft::new(&state)));
            writes.savepoints.push((writes.ops.len(), preview.mark()));
        }
        Ok(())
    }

    /// Ends the innermost savepoint. Its reads stay in the read set even when its writes go.
    pub fn end_savepoint(&mut self, keep: bool) {
        if let (Some(writes), Some(preview)) = (&mut self.writes, &mut self.preview)
            && let Some((len, mark)) = writes.savepoints.pop()
            && !keep
        {
            Arc::make_mut(preview).roll_back(mark);
            writes.ops.truncate(len);
            writes.previewed = len;
        }
    }

    /// Hands the writes to the writer, which answers through `reply`. Returns false when there are
    /// none: a transaction that only read took effect at its snapshot, and no answer will come.
    ///
    /// Whatever the result, the transaction is over.
    pub fn commit(&mut self, turn: Option<Turn>, reply: Reply) -> Result<bool> {
        let usable = self.pin.state().map(drop);
        self.pin.release();
        let Some(writes) = self.writes.take().filter(|writes| !writes.ops.is_empty()) else {
            return Ok(false);
        };
        usable?;
        let read_bytes = self.reads.as_ref().map_or(0, |reads| reads.lock().bytes());
        let reads = self.reads.take().filter(|reads| !reads.lock().is_empty());
        self.shared.queue.commit(Commit {
            ops: writes.ops,
            read_bytes,
            reads,
            turn,
            durability: writes.durability,
            reply,
        })?;
        Ok(true)
    }

    fn writes(&mut self) -> Result<&mut Writes> {
        self.writes.as_mut().ok_or(Error::ReadOnlyTransaction)
    }

    fn view<'a>(&'a self, state: &'a Arc<State>) -> View<'a> {
        let (draft, reads) = (self.preview.as_deref(), self.reads.as_deref());
        View { shared: &self.shared, state, draft, reads, now: self.now.into() }
    }

    fn catch_up(&mut self, state: &Arc<State>) -> Result<()> {
        let Some(writes) = self.writes.as_mut().filter(|writes| writes.previewed < writes.ops.len()) else {
            return Ok(());
        };
        let (ops, previewed) = (std::mem::take(&mut writes.ops), writes.previewed);
        let applied = self.apply_to_preview(state, &ops[previewed..]);
        let writes = self.writes()?;
        writes.ops = ops;
        applied.map(|_| writes.previewed = writes.ops.len())
    }

    fn apply_to_preview(&mut self, state: &Arc<State>, ops: &[u8]) -> Result<f64> {
        let draft = Arc::make_mut(self.preview.get_or_insert_with(|| Arc::new(Draft::new(state))));
        let mark = draft.mark();
        let mut editor = Editor { shared: &self.shared, state, draft, now: self.now, version: 0, spent: 0 };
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
