//! Adds ops to a transaction, and records in its read set what their answers depend on.

use std::sync::Arc;

use super::{EndRow, Transaction};
use crate::format::catalog::Kind;
use crate::format::ids::StoreId;
use crate::format::keyspace;
use crate::format::names::Naming;
use crate::format::op::{Alteration, Condition, Op, Put};
use crate::format::record::Record;
use crate::format::wire::Reader;
use crate::read::view::View;
use crate::state::snapshot::State;
use crate::{Error, Result, limits};

/// Enough that a transaction of a few small writes allocates once.
const FIRST_OPS_BYTES: usize = 384;
impl Transaction {
    /// Whether [`Transaction::write`] would take these ops without reading anything.
    pub fn is_blind(&self, ops: &[u8]) -> bool {
        let Ok(state) = self.pin.state() else { return true };
        let catalog = self.view(&state).catalog();
        Op::each(ops).all(|op| match op {
            Op::Put(store, put) => {
                put.condition == Condition::default()
                    && catalog.get(store).is_none_or(|store| store.definition.kind != Kind::Relation)
            }
            op => matches!(
                op,
                Op::Add { .. }
                    | Op::Clear { .. }
                    | Op::Backfill { .. }
                    | Op::Fence { .. }
                    | Op::RequireVersion(..)
            ),
        })
    }

    /// Adds encoded ops, all or none, and returns the sum of what they yield.
    pub fn write(&mut self, ops: &[u8]) -> Result<f64> {
        let answer = self.append(ops);
        // JavaScript sends a stale write again, and its caller sees only the second answer.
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
            self.update_preview(&state)?;
            self.dry_run(&state, ops)?;
        }
        let (mut answer, mut ends) = (0.0, Vec::new());
        let depends = self.note_dependencies(&state, ops, &mut ends);
        if depends.inspect_err(|_| self.note_abandoned(&state, ops, &ends))? {
            self.update_preview(&state)?;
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
                    view.has(*store, key).map(|_| true)?
                }
                Op::Add { store, .. } | Op::Clear { store, .. } | Op::Backfill { store, .. } => {
                    view.catalog().get(*store).map(|_| false).ok_or(Error::StoreGone(store.0))?
                }
                Op::Fence { .. } => false,
                Op::RequireVersion(store, version) => view.admit(*store, *version).map(|()| false)?,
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
                Op::Naming(Naming::Rename { from, .. }) => {
                    // The snapshot does not know the new name, so reads under it rest on this one.
                    view.stores()
                        .iter()
                        .filter(|store| store.is_named(from))
                        .for_each(|store| view.note_store(store.id));
                    true
                }
                Op::Naming(Naming::RememberDrop { .. } | Naming::ForgetDrop { .. }) => true,
                Op::Drop { .. } | Op::Naming(Naming::DropAlias { .. }) | Op::KeepChanges { .. } => {
                    view.stores();
                    true
                }
            };
        }
        Ok(depends)
    }

    /// The writer never sees abandoned ops, so it cannot check their stores and ends. They count as reads instead.
    pub(super) fn note_abandoned(&self, state: &Arc<State>, ops: &[u8], ends: &[EndRow]) {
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
}

/// Notes what a put depends on, and says whether it can fail for what the snapshot holds.
fn note_put(view: &View<'_>, id: StoreId, put: &Put<'_>, ends: &mut Vec<EndRow>) -> Result<bool> {
    let store = view.catalog().get(id).ok_or(Error::StoreGone(id.0))?;
    if put.index_values.layout != store.layout {
        return Err(Error::Stale(Some(Arc::new(store.describe()?))));
    }
    let is_conditional = put.condition != Condition::default();
    if is_conditional {
        view.has(id, put.key)?;
    }
    if store.definition.kind != Kind::Relation {
        return Ok(is_conditional);
    }
    // The commit checks by itself that the ends still exist, so writes to them need not conflict.
    // Only a missing end changes the answer, so only that counts as a read.
    for (_, records, key) in view.end_records(store, put.key) {
        let Some(records) = records else {
            view.stores();
            continue;
        };
        let row = keyspace::row(records.space, &key);
        let is_there = |end: Record<'_>| view.is_live(&end) && !records.cleared.hides(&key, end.version);
        if view.peek(&row, is_there)? != Some(true) {
            view.has(records.id, &key)?;
        } else if view.draft.is_none_or(|draft| !draft.rows.contains_key(&row[..])) {
            ends.push((records.id, row));
        }
    }
    Ok(true)
}
