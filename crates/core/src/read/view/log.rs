//! Reads the change log.

use std::ops::ControlFlow;

use super::View;
use crate::format::ids::Position;
use crate::format::keyspace::{self, Bounds};
use crate::format::record::{Record, damaged};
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
        let bounds =
            Bounds { start: keyspace::after(&keyspace::change(after)), end: keyspace::CHANGES.end.into() };
        self.walk(bounds.span(), |row, sealed| {
            let position = keyspace::position_of(row).ok_or_else(|| damaged(row))?;
            Ok(visit(position, Record::open(row, sealed)?.value))
        })
    }
}
