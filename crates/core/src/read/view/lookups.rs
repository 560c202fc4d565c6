//! Reads through an index.

use std::ops::ControlFlow;

use cairnkv_engine::{Direction, Span};

use super::View;
use crate::format::ids::StoreId;
use crate::format::index;
use crate::format::keyspace::Key;
use crate::format::op::IndexValues;
use crate::format::record::Record;
use crate::{Error, Result};

/// Which rows of an index to visit.
#[derive(Clone, Copy, Debug)]
pub struct Lookup<'a> {
    /// The index's name.
    pub index: &'a str,
    /// Of the index's rows, each an encoded value, a zero, and a record's key.
    pub span: Span<'a>,
    /// Only records whose keys lie below these encoded parts are visited.
    pub under: &'a [u8],
    /// Otherwise `visit` gets an empty record, and only the index is read.
    pub with_records: bool,
}

impl View<'_> {
    /// Like [`View::scan`], in the order of an index. What it returns is a position in that index.
    #[inline]
    pub fn look_up(
        &self,
        store: StoreId,
        lookup: Lookup<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Record<'_>) -> ControlFlow<()>,
    ) -> Result<Option<Key>> {
        let store = self.store(store)?;
        let index = store.index(lookup.index)?;
        // Its builder may ask which records are pending.
        if index.build_from.is_some() && !lookup.span.end.starts_with(index::PENDING) {
            return Err(Error::IndexNotReady { index: store.show_index(lookup.index) });
        }
        if self.reads_of(index.space).is_none() {
            // An index that the draft made has no rows to check, and holds only the keys of the snapshot.
            self.note_count(store)?;
        }
        let dangling = || {
            Error::corrupted(format!("{} names a record that is not there", store.show_index(lookup.index)))
        };
        self.scan_space(store, index.space, lookup.span, direction, |row_key, row| {
            let (_, key) = index::split_row(row_key, &row).ok_or_else(dangling)?;
            if !matches!(key.strip_prefix(lookup.under), Some([0..=0xfe, ..])) {
                return Ok(ControlFlow::Continue(()));
            }
            if !lookup.with_records {
                return Ok(visit(key, Record::default()));
            }
            self.get_expanded(store, key, false, |_| true, |record| visit(key, record))?.ok_or_else(dangling)
        })
    }

    /// Whether `values` are exactly what the index of this number holds for the record `key`.
    pub fn is_indexed_as(
        &self,
        store: StoreId,
        key: &[u8],
        number: u32,
        values: IndexValues<'_>,
    ) -> Result<bool> {
        let expected = values.iter().map(|entry| Ok((number, entry?.1))).collect::<Result<_>>()?;
        let stored = self.get_if(
            store,
            key,
            |_| false,
            |record| {
                let mut entries = index::unpack(record.entries);
                entries.retain(|(of, _)| *of == number);
                index::pack(entries)
            },
        )?;
        Ok(stored == Some(index::pack(expected)))
    }
}
