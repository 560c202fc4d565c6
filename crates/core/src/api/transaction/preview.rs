//! The preview: a draft of a transaction's own writes, which is brought up to date only when a read needs it.

use std::sync::Arc;

use super::Transaction;
use crate::Result;
use crate::format::catalog::Kind;
use crate::format::ids::StoreId;
use crate::format::op::Op;
use crate::read::dry_run::dry_run;
use crate::state::draft::Draft;
use crate::state::snapshot::State;
use crate::write::edit::Editor;

/// Up to this size, looking through the writes for a key is cheaper than previewing them.
const SEARCHED_OPS_BYTES: usize = 2048;
/// Beyond this size, previewing the writes takes too long for an event loop.
const QUICK_OPS_BYTES: usize = 256 << 10;
/// So do more deletes than these in one write, or the delete of a record with more edges.
const QUICK_DELETES: usize = 256;
const QUICK_EDGES: usize = 512;

impl Transaction {
    /// Whether the next read may take long, because it must first preview many writes or a clear.
    #[inline]
    pub fn has_long_preview_due(&self) -> bool {
        let lacking = self.writes.as_ref().map_or(&[][..], |writes| &writes.ops[writes.previewed..]);
        lacking.len() > QUICK_OPS_BYTES || Op::each(lacking).any(|op| matches!(op, Op::Clear { .. }))
    }

    /// Whether `ops` are nothing but deletes, which are previewed at once, and that may take long.
    pub fn are_long_deletes(&self, ops: &[u8]) -> bool {
        if ops.is_empty() || !Op::each(ops).all(|op| matches!(op, Op::Delete { .. })) {
            return false;
        }
        let Ok(state) = self.pin.state() else { return false };
        let view = self.view(&state);
        // The write itself reports whatever fails here.
        let has_many_edges = |(id, key)| {
            view.catalog()
                .get(id)
                .is_some_and(|store| view.has_more_edges(store, key, QUICK_EDGES).unwrap_or(false))
        };
        self.has_long_preview_due()
            || Op::each(ops).nth(QUICK_DELETES).is_some()
            || Op::each(ops).filter_map(|op| op.record()).any(has_many_edges)
    }

    /// Whether the writes that the preview lacks may change this record.
    pub(super) fn needs_preview_update(&self, state: &Arc<State>, id: StoreId, key: &[u8]) -> bool {
        let lacking = self.writes.as_ref().map_or(&[][..], |writes| &writes.ops[writes.previewed..]);
        // An edge also changes with the records at its ends, and a record with writes under an alias.
        let has_other_writers = || {
            let store = self.view(state).catalog().get(id);
            store.is_none_or(|store| store.definition.kind == Kind::Relation || !store.aliases.is_empty())
        };
        !lacking.is_empty()
            && (lacking.len() > SEARCHED_OPS_BYTES
                || has_other_writers()
                || Op::each(lacking).any(|op| op.record().is_none_or(|record| record == (id, key))))
    }

    pub(super) fn update_preview(&mut self, state: &Arc<State>) -> Result<()> {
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

    pub(super) fn dry_run(&mut self, state: &Arc<State>, ops: &[u8]) -> Result<()> {
        if !self.is_remote() {
            return Ok(());
        }
        let preview = self.preview.get_or_insert_with(|| Arc::new(Draft::new(state)));
        let draft = Draft::unshare(preview, &mut self.spare_preview);
        let mark = draft.mark();
        let rehearsed = dry_run(state, |recording| {
            draft.roll_back(mark.clone());
            Editor::new(&self.db.context, recording, draft, self.now, None).dry_run(ops);
        });
        draft.roll_back(mark);
        rehearsed
    }

    pub(super) fn apply_to_preview(&mut self, state: &Arc<State>, ops: &[u8]) -> Result<f64> {
        let preview = self.preview.get_or_insert_with(|| Arc::new(Draft::new(state)));
        let draft = Draft::unshare(preview, &mut self.spare_preview);
        let mark = draft.mark();
        let mut editor = Editor::new(&self.db.context, state, draft, self.now, None);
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
