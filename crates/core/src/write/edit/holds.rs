//! Keeps old code's writes from starving a transaction that reads an index which they leave records pending in.
//!
//! Such a transaction conflicts with every one of those writes, since the writer cannot tell whether they belong
//! in its answer. One that keeps losing takes a hold, and those writes are handed back until it has run once more.
//!
//! Invariant: a store has one hold at most, and the oldest transaction gets it. So old and new code, which each
//! write what the other must hold back, never wait for each other.

use super::Editor;
use crate::Result;
use crate::format::catalog::Store;
use crate::format::ids::StoreId;
use crate::format::index::{Hold, Index};

/// The longest that writes wait for a transaction whose process has died.
const LONGEST_HOLD_MS: u64 = 5000;

impl Editor<'_> {
    /// Returns whether `by` has the hold now. With no `milliseconds`, it gives its hold up.
    pub(super) fn hold_pending(
        &mut self,
        id: StoreId,
        number: u32,
        by: u64,
        milliseconds: u64,
    ) -> Result<bool> {
        let mut store = Store::clone(&*self.store(id)?);
        let holder = store.indexes.iter().find_map(|index| index.hold.filter(|_| self.is_held(index)));
        if holder.is_some_and(|hold| hold.by < by || milliseconds == 0 && hold.by != by) {
            return Ok(false);
        }
        let hold = Hold { by, at: self.now, milliseconds: milliseconds.min(LONGEST_HOLD_MS) };
        for index in &mut store.indexes {
            index.hold = (index.number == number && milliseconds > 0).then_some(hold);
        }
        self.save(store).map(|()| milliseconds > 0)
    }

    /// Whether its pending records must stay as they are. Another machine's clock may have set the time.
    pub(super) fn is_held(&self, index: &Index) -> bool {
        !self.is_preview() && index.hold.is_some_and(|hold| hold.at.abs_diff(self.now) < hold.milliseconds)
    }
}
