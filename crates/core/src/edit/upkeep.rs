//! Edits that free space and change no answer. Each does one bounded step, and steps over damaged
//! rows, so that one of them cannot keep the rest from being freed.

use cairnkv_engine::Span;

use super::Editor;
use super::records::ROWS_AT_ONCE;
use crate::Result;
use crate::keyspace::{self, Bounds, Key};
use crate::record::Record;

impl Editor<'_> {
    /// Removes expired records, from the expiry entry `from` on. Returns the entry to go on from.
    pub fn sweep(&mut self, from: &[u8]) -> Result<Option<Key>> {
        let due = Bounds::due(self.now);
        let entries = self.gather(Span { start: from, end: &due.end }, |_, _| Ok(()))?;
        let catalog = self.draft.summary.catalog.clone();
        for (entry, ()) in &entries {
            let row = keyspace::split_expiry(entry).and_then(|(_, row)| keyspace::split(row));
            if let Some((space, key)) = row
                && let Some(store) = catalog.in_space(space)
                && let Err(error) = self.live(store, key)
                && !error.is_corruption()
            {
                return Err(error);
            }
            self.draft.remove(entry);
        }
        Ok(entries.get(ROWS_AT_ONCE - 1).map(|(last, ())| keyspace::after(last)))
    }

    /// Removes rows of a retired space. Its marker holds the key to go on from.
    pub fn reclaim(&mut self, marker: &[u8]) -> Result<()> {
        let Some(space) = keyspace::number_of(marker) else {
            self.draft.remove(marker);
            return Ok(());
        };
        // The marker must be sound: it is the only proof that these rows are no longer wanted.
        let Some(from) = self.view().peek(marker, |record| Key::from_slice(record.value))? else {
            return Ok(());
        };
        let bounds = Bounds::within(space, Span { start: &from, ..keyspace::WHOLE });
        let expiry =
            |row: &[u8], sealed: &[u8]| Ok(Record::open(row, sealed).ok().and_then(|r| r.expires_at));
        let rows = self.gather(bounds.span(), expiry)?;
        for (row, expires_at) in &rows {
            self.draft.remove(row);
            if let Some(at) = expires_at {
                self.draft.remove(&keyspace::expiry(*at, row));
            }
        }
        match rows.get(ROWS_AT_ONCE - 1).and_then(|(last, _)| keyspace::split(last)) {
            Some((_, key)) => self.put_internal(marker, key),
            None => self.draft.remove(marker),
        }
        Ok(())
    }
}
