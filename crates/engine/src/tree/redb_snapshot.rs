//! Reads the table of rows through redb, which checks no page. It is for a tree that no disk can damage.

use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable};

use super::guard::guarded;
use super::row_key::RowKey;
use super::rows::ROWS;
use crate::{Direction, Result, Snapshot, Span, Visitor};

pub(crate) struct RedbSnapshot(ReadOnlyTable<RowKey, &'static [u8]>);

impl RedbSnapshot {
    pub fn new(database: &impl ReadableDatabase) -> Result<Self> {
        guarded(|| Ok(Self(database.begin_read()?.open_table(ROWS)?)))
    }
}

impl Snapshot for RedbSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = guarded(|| Ok(self.0.get(key)?))? {
            found(value.value());
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let mut rows = guarded(|| Ok(self.0.range(span.start..span.end)?))?;
        let mut step = || match direction {
            Direction::Forward => rows.next(),
            Direction::Reverse => rows.next_back(),
        };
        while let Some((key, value)) = guarded(|| Ok(step().transpose()?))? {
            if visit(key.value(), value.value()).is_break() {
                break;
            }
        }
        Ok(())
    }
}
