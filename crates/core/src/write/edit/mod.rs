//! Applies ops to a [`Draft`], and keeps everything that is derived from records in step with them.
//!
//! An op that fails may leave the draft half changed; the caller rolls back to its mark.

mod builds;
mod changes;
mod compression;
mod edges;
mod holds;
mod indexes;
mod maintenance;
mod names;
mod ranges;
mod records;
mod stores;
mod versions;

use std::sync::Arc;

pub use self::changes::{ChangeRecorder, Recorded, WatchedStores};
pub use self::compression::Rewrite;
use crate::format::catalog::Store;
use crate::format::ids::StoreId;
use crate::format::op::{Alteration, Op};
use crate::format::record::Record;
use crate::format::wire::Reader;
use crate::read::view::{PREFETCH_RECORDS, View};
use crate::state::context::Context;
use crate::state::draft::Draft;
use crate::state::snapshot::State;
use crate::{Error, Result, catch_panic, limits};

/// What a row costs a draft in addition to its bytes.
const ROW_OVERHEAD: usize = 64;
/// Ops of up to this size have too few records to prefetch alone, so their group prefetches them together.
pub const FEW_OPS_BYTES: usize = 1024;

pub struct Editor<'a> {
    context: &'a Context,
    state: &'a Arc<State>,
    pub draft: &'a mut Draft,
    now: u64,
    /// The version of what it writes: the commit's sequence number, or 0 in a preview.
    version: u64,
    /// The bytes of the commit so far, rows that it removes without naming them included.
    charged_bytes: usize,
    unchecked: Vec<indexes::UniqueEntry>,
    /// `None` in a preview.
    pub recorder: Option<ChangeRecorder>,
}

impl<'a> Editor<'a> {
    pub fn new(
        context: &'a Context,
        state: &'a Arc<State>,
        draft: &'a mut Draft,
        now: u64,
        recorder: Option<ChangeRecorder>,
    ) -> Self {
        Self { context, state, draft, now, version: 0, charged_bytes: 0, unchecked: Vec::new(), recorder }
    }

    pub fn view(&self) -> View<'_> {
        View { draft: Some(self.draft), now: self.now.into(), ..View::of(self.context, self.state) }
    }

    /// Runs `edit` as one commit: whole or not at all, and under a sequence number of its own.
    pub fn commit<T>(&mut self, edit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.draft.forget_marks();
        let mark = self.draft.mark();
        (self.version, self.charged_bytes) = (self.draft.summary.meta.sequence + 1, 0);
        let result = catch_panic(|| {
            let value = edit(self)?;
            self.check_uniqueness()?;
            self.finish_changes().map(|()| value)
        });
        if result.is_err() {
            self.draft.roll_back(mark);
            self.unchecked.clear();
            self.recorder.iter_mut().for_each(ChangeRecorder::discard_pending);
        } else if self.draft.written().next().is_some() {
            self.draft.summary.meta.sequence = self.version;
        }
        result
    }

    /// Applies encoded ops, and returns the sum of what they yield.
    pub fn apply_all(&mut self, ops: &[u8]) -> Result<f64> {
        self.charge(ops.len())?;
        let (mut reader, mut sum, mut applied) = (Reader(ops), 0.0, 0);
        while !reader.is_empty() {
            if applied % PREFETCH_RECORDS == 0 && reader.0.len() > FEW_OPS_BYTES {
                self.view().prefetch_ops(Op::each(reader.0));
            }
            sum += self.apply(&Op::decode(&mut reader)?)?;
            applied += 1;
        }
        Ok(sum)
    }

    /// Applies the ops and ignores failures, since in a dry run any op may lack a row that is not fetched yet.
    pub fn dry_run(&mut self, ops: &[u8]) {
        Op::each(ops).for_each(|op| drop(self.apply(&op)));
    }

    fn apply(&mut self, op: &Op<'_>) -> Result<f64> {
        let done = match op {
            Op::Put(store, put) => self.put(*store, put),
            Op::Delete { store, key, condition } => {
                return self.delete(*store, key, *condition).map(f64::from);
            }
            Op::Expire { store, key, ttl } => return self.expire(*store, key, *ttl).map(f64::from),
            Op::Add { store, key, amount, ttl } => return self.add(*store, key, *amount, *ttl),
            Op::Clear { store, span } => self.clear(*store, *span),
            Op::Fence { store, key } => self.view().has(*store, key)?.then_some(()).ok_or(Error::TurnLost),
            Op::RequireVersion(store, version) => self.view().admit(*store, *version),
            Op::Create { definition, presence } => self.create(definition, *presence),
            Op::Drop { name } => return self.drop_store(name).map(f64::from),
            Op::Naming(naming) => return self.apply_naming(naming).map(f64::from),
            Op::Backfill { store, key, dictionary, store_version, value, index, values } => {
                self.backfill(*store, key, (*dictionary, *store_version, value), *index, *values)
            }
            Op::Alter(store, Alteration::DefineIndex(definition)) => self.define_index(*store, definition),
            Op::Alter(store, Alteration::DropIndex(name)) => {
                return self.drop_index(*store, name).map(f64::from);
            }
            Op::Alter(store, Alteration::AdvanceBuild { index, from }) => {
                self.advance_build(*store, *index, from)
            }
            Op::Alter(store, Alteration::FinishBuilds(numbers)) => {
                return self.finish_builds(*store, numbers).map(f64::from);
            }
            Op::Alter(store, Alteration::HoldPending { index, by, milliseconds }) => {
                return self.hold_pending(*store, *index, *by, *milliseconds).map(f64::from);
            }
            Op::Alter(store, Alteration::AbandonBuilds(numbers)) => self.abandon_builds(*store, numbers),
            Op::Alter(store, Alteration::MoveToVersion(version)) => self.move_to_version(*store, *version),
            Op::Alter(store, Alteration::ShareIndex { index, definition }) => {
                self.share_index(*store, *index, definition)
            }
            Op::Alter(store, Alteration::AdvanceUpgrade { version, start, end }) => {
                self.advance_upgrade(*store, *version, (start, end))
            }
            Op::Alter(store, Alteration::SetCompression(on)) => self.set_compression(*store, *on),
            Op::KeepChanges { milliseconds } => self.keep_changes(*milliseconds),
        };
        done.map(|()| 0.0)
    }

    fn is_preview(&self) -> bool {
        self.version == 0
    }

    fn store(&self, id: StoreId) -> Result<Arc<Store>> {
        self.draft.summary.catalog.get(id).cloned().ok_or(Error::StoreGone(id.0))
    }

    /// Writes one of the database's own rows.
    fn put_internal(&mut self, row: &[u8], value: &[u8]) {
        self.draft.put(row, Record { version: self.version, value, ..Record::default() });
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.charged_bytes += bytes;
        if self.charged_bytes > limits::TRANSACTION_BYTES { Err(Error::TransactionTooLarge) } else { Ok(()) }
    }
}
