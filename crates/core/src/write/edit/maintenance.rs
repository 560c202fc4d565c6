//! Edits that free space and change no answer. Each does one bounded step, and steps over damaged
//! rows, so that one of them cannot keep the rest from being freed.

use std::ops::ControlFlow;

use cairnkv_engine::Span;

use super::Editor;
use super::records::ROWS_AT_ONCE;
use crate::Result;
use crate::format::change_log::LogRow;
use crate::format::ids::StoreId;
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::Record;

/// A step ends once it has spent this much.
pub(super) const STEP_BYTES: usize = 4 << 20;

impl Editor<'_> {
    /// Removes expired records, from the expiry entry `from` on. Returns the entry to go on from.
    pub fn sweep(&mut self, from: &[u8]) -> Result<Option<Key>> {
        let due = Bounds::due(self.now);
        let entries = self.collect_rows(Span { start: from, end: &due.end }, |_, _| Ok(()))?;
        let catalog = self.draft.summary.catalog.clone();
        for (entry, ()) in &entries {
            let row = keyspace::split_expiry(entry).and_then(|(_, row)| keyspace::split(row));
            if let Some((space, key)) = row
                && let Some(store) = catalog.in_space(space)
            {
                // Reads already hide the record's edges, so removing them can take several steps.
                let unfinished = self.remove_edges_of(store, key, false);
                match unfinished
                    .and_then(|unfinished| Ok(unfinished || self.load_live(store, key).map(|_| false)?))
                {
                    Ok(true) => return Ok(Some(entry.clone())),
                    Err(error) if !error.is_corruption() => return Err(error),
                    _ => {}
                }
            }
            self.draft.remove(entry);
            if self.charged_bytes > STEP_BYTES {
                return Ok(Some(keyspace::after(entry)));
            }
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
        let rows = self.collect_rows(bounds.span(), expiry)?;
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

    /// Removes logged changes that are no longer kept, from the row `from` on. Returns the row to go on from.
    pub fn trim_log(&mut self, from: &[u8]) -> Result<Key> {
        let (meta, now) = (self.draft.summary.meta, self.now);
        let (mut rows, mut drops, mut bytes) = (Vec::new(), Vec::new(), 0);
        self.view().walk(Span { start: from, ..keyspace::CHANGES }, |row, sealed| {
            let opened = LogRow::open(row, sealed).ok();
            if meta.kept_until(opened.as_ref()) > now {
                return Ok(ControlFlow::Break(()));
            }
            rows.push(Key::from_slice(row));
            drops.extend(opened.iter().flat_map(LogRow::drops));
            bytes += sealed.len();
            let has_room = rows.len() < ROWS_AT_ONCE && bytes < STEP_BYTES;
            Ok(if has_room { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        for row in &rows {
            self.draft.remove(row);
            let (last, _) = keyspace::split_change(row).unwrap_or_default();
            let floor = &mut self.draft.summary.meta.log_floor;
            *floor = last.max(*floor);
        }
        for (store, sequence) in drops {
            self.remove_dictionaries(store, sequence)?;
        }
        Ok(rows.last().map_or_else(|| from.into(), |last| keyspace::after(last)))
    }

    /// Removes the dictionaries of a store that commit `dropped` dropped. They were kept for its logged changes.
    fn remove_dictionaries(&mut self, store: StoreId, dropped: u64) -> Result<()> {
        let bounds = Bounds {
            start: keyspace::dictionary(store, 0),
            end: keyspace::after(&keyspace::dictionary(store, u32::MAX)),
        };
        // A later store of the same id stores again those that it uses, at a later version.
        let stored_earlier = |row: &[u8], sealed: &[u8]| {
            Ok(Record::open(row, sealed).is_ok_and(|record| record.version < dropped))
        };
        for (row, _) in
            self.collect_rows(bounds.span(), stored_earlier)?.iter().filter(|(_, earlier)| *earlier)
        {
            self.draft.remove(row);
        }
        Ok(())
    }
}
