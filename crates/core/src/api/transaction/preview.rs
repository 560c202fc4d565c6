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

impl Transaction {
    /// Whether the writes that the preview lacks may change this record.
    pub(super) fn needs_preview_update(&self, state: &Arc<State>, id: StoreId, key: &[u8]) -> bool {
        let lacking = self.writes.as_ref().map_or(&[][..], |writes| &writes.ops[writes.previewed..]);
        // An edge also changes with the records at its ends.
        let is_edge =
            || self.view(state).catalog().get(id).is_none_or(|store| store.definition.kind == Kind::Relation);
        !lacking.is_empty()
            && (lacking.len() > SEARCHED_OPS_BYTES
                || is_edge()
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
        let draft = Arc::make_mut(self.preview.get_or_insert_with(|| Arc::new(Draft::new(state))));
        let mark = draft.mark();
        let rehearsed = dry_run(state, |recording| {
            draft.roll_back(mark.clone());
            Editor::new(&self.db.context, recording, draft, self.now, None).dry_run(ops);
        });
        draft.roll_back(mark);
        rehearsed
    }

    pub(super) fn apply_to_preview(&mut self, state: &Arc<State>, ops: &[u8]) -> Result<f64> {
        let draft = Arc::make_mut(self.preview.get_or_insert_with(|| Arc::new(Draft::new(state))));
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
