//! Reads what is remembered of dropped stores.

use super::View;
use crate::Result;
use crate::format::keyspace;
use crate::format::names::{Dropped, Drops};
use crate::format::record::damaged;

impl View<'_> {
    /// The drop of the store or alias of this name, if that is remembered.
    pub fn find_drop(&self, name: &str) -> Result<Option<Dropped>> {
        Ok(self.drops_in(&keyspace::drops(name))?.take(name))
    }

    /// The drops only serve to warn. So a damaged row counts as empty and stops no open, and `verify` reports it.
    pub(crate) fn drops_in(&self, row: &[u8]) -> Result<Drops> {
        let read = self.peek(row, |record| serde_json::from_slice(record.value).map_err(|_| damaged(row)));
        match read.and_then(Option::transpose) {
            Err(error) if error.is_corruption() => Ok(Drops::default()),
            read => read.map(Option::unwrap_or_default),
        }
    }
}
