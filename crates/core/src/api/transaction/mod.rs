//! A snapshot, the ops to commit, and what was read on the way.
//!
//! Only the ops and the read set reach the writer, which applies the ops to the latest state. The
//! preview exists so that the transaction can read its own writes, and is brought up to date only
//! when it does.

mod preview;
mod rollback;
mod savepoints;
mod writes;

use std::sync::Arc;

use parking_lot::Mutex;

use self::savepoints::Savepoints;
use crate::format::ids::StoreId;
use crate::format::keyspace::Key;
use crate::read::view::View;
use crate::runtime::commit::{Commit, Deadline, Turn, WriteAccess};
use crate::runtime::inner::DatabaseInner;
use crate::runtime::reply::Reply;
use crate::state::draft::Draft;
use crate::state::pins::Pin;
use crate::state::read_set::ReadSet;
use crate::state::snapshot::State;
use crate::{Error, Result};

/// An optimistic, serializable transaction, or a read-only snapshot. Dropping it discards it.
///
/// Expiry inside it is judged at the moment it began, so that its reads agree with each other.
pub struct Transaction {
    db: Arc<DatabaseInner>,
    pin: Arc<Pin>,
    sequence: u64,
    now: u64,
    reads: Option<Arc<Mutex<ReadSet>>>,
    /// Shared with forks, and copied when it is written to while one is open.
    preview: Option<Arc<Draft>>,
    spare_preview: Option<Arc<Draft>>,
    writes: Option<Writes>,
    /// The savepoint depth of the current call. See [`Savepoints`].
    depth: usize,
    /// Why it can no longer commit.
    failure: Option<Error>,
}

struct Writes {
    access: WriteAccess,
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
    /// Without `access`, the transaction is read-only.
    pub(crate) fn new(
        db: Arc<DatabaseInner>,
        pin: Pin,
        view: &View<'_>,
        access: Option<WriteAccess>,
    ) -> Self {
        let writes = access.map(|access| Writes {
            access,
            ops: Vec::new(),
            previewed: 0,
            savepoints: Savepoints::default(),
            ends: Vec::new(),
        });
        let reads = writes.as_ref().map(|_| Arc::new(Mutex::new(ReadSet::at(view.sequence()))));
        Self {
            db,
            pin: Arc::new(pin),
            sequence: view.sequence(),
            now: view.now(),
            reads,
            preview: None,
            spare_preview: None,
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
        self.db.is_remote()
    }

    /// Lends `work` a view of the snapshot and of the transaction's own writes.
    pub fn read<T>(&mut self, work: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        let state = self.pin.state()?;
        self.note_read();
        self.update_preview(&state)?;
        work(&self.view(&state))
    }

    /// Like [`Transaction::read`], for `work` that looks only at the catalog.
    pub fn read_catalog<T>(&mut self, work: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        let state = self.pin.state()?;
        self.update_preview(&state)?;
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
        if self.needs_preview_update(&state, store, key) {
            self.update_preview(&state)?;
        }
        work(&self.view(&state))
    }

    /// Whether it can neither write nor make another transaction conflict.
    pub fn is_snapshot(&self) -> bool {
        self.reads.is_none() && self.writes.is_none()
    }

    /// A read-only copy that later writes do not change, for a scan to go on from. Its reads count
    /// as this transaction's.
    pub fn fork(&mut self) -> Result<Self> {
        self.note_read();
        self.update_preview(&self.pin.state()?)?;
        let Self { db, pin, now, reads, preview, .. } = self;
        let (db, pin, reads, preview) = (db.clone(), pin.clone(), reads.clone(), preview.clone());
        let (sequence, now) = (self.sequence, *now);
        Ok(Self {
            db,
            pin,
            sequence,
            now,
            reads,
            preview,
            spare_preview: None,
            writes: None,
            depth: 0,
            failure: None,
        })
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
        let (Writes { ops, access, .. }, reads) = (writes, self.reads.take());
        let WriteAccess { durability, halted, lock_timeout } = access;
        let read_bytes = reads.as_ref().map_or(0, |reads| reads.lock().bytes());
        self.db.queue.commit(Commit {
            deadline: Deadline::after(lock_timeout),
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
        View { context: &self.db.context, state, draft, reads, now: self.now.into() }
    }
}
