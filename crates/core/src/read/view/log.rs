//! Reads the change log.

use std::ops::ControlFlow;

use cairnkv_engine::Span;

use super::View;
use crate::format::change_log::LogRow;
use crate::format::ids::{Position, StoreId};
use crate::format::keyspace;
use crate::{Error, Result};

impl View<'_> {
    /// For how many milliseconds changes are kept, if they are.
    pub fn change_log(&self) -> Option<u64> {
        Some(self.state.meta.log_keep_ms).filter(|keep| *keep > 0)
    }

    /// Visits the logged changes after `after`, or from the oldest that is kept, until `visit` breaks.
    pub fn changes(
        &self,
        after: Option<Position>,
        visit: impl FnMut(Position, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        self.changes_to(|_| true, after, visit)
    }

    /// Like [`View::changes`], for the stores that are `wanted`.
    pub(crate) fn changes_to(
        &self,
        wanted: impl Fn(StoreId) -> bool,
        after: Option<Position>,
        mut visit: impl FnMut(Position, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let meta = &self.state.meta;
        let after = after.unwrap_or(meta.log_floor);
        self.change_log().ok_or(Error::ChangeLogOff)?;
        if after < meta.log_floor {
            return Err(Error::PositionExpired);
        }
        if after.sequence > meta.sequence {
            return Err(Error::InvalidOption(
                "the position lies beyond this database's last commit; it is from another database or a later copy".into(),
            ));
        }
        let start = keyspace::after(&keyspace::change_pack(after));
        let mut encoded = Vec::new();
        self.walk(Span { start: &start, ..keyspace::CHANGES }, |row, sealed| {
            LogRow::open(row, sealed)?.visit(after, &wanted, &mut encoded, &mut visit)
        })
    }
}
