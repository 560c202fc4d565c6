//! Begins and ends savepoints. Rolling one back undoes its writes, and replays the outer writes made meanwhile.

use std::sync::Arc;

use super::Transaction;
use super::savepoints::OuterWrite;
use crate::state::draft::Draft;
use crate::{Error, Result};

impl Transaction {
    /// Starts a savepoint. Savepoints nest, and end in reverse order.
    pub fn begin_savepoint(&mut self) -> Result<()> {
        let state = self.pin.state()?;
        self.update_preview(&state)?;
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
            // The caller has had answers that no longer hold, so the transaction must not commit.
            self.failure.get_or_insert(error);
        }
    }

    fn undo_savepoint(&mut self) -> Result<()> {
        let (Some(writes), Some(preview)) = (&mut self.writes, &mut self.preview) else { return Ok(()) };
        let Some((savepoint, outer_writes)) = writes.savepoints.undo() else { return Ok(()) };
        Draft::unshare(preview, &mut self.spare_preview).roll_back(savepoint.mark);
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
}
