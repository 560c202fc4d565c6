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

/// After this many unwanted rows in a row have had one value, a seek is cheaper than reading on.
const SKIPPED_BEFORE_SEEK: u32 = 32;
/// On a remote engine a seek is a round trip.
const SKIPPED_BEFORE_REMOTE_SEEK: u32 = 1024;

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
    /// The lookup stops, as if `visit` had, once it has passed over this many rows that are not `under`.
    pub max_skipped: u64,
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
        let patience = if self.is_remote() { SKIPPED_BEFORE_REMOTE_SEEK } else { SKIPPED_BEFORE_SEEK };
        let (mut skipped, mut run, mut run_value) = (0, 0, Key::new());
        let mut bound: Key;
        let mut span = lookup.span;
        loop {
            let mut seek = None;
            let stopped_at = self.scan_space(store, index.space, span, direction, |row_key, row| {
                let (value, key) = index::split_row(row_key, &row).ok_or_else(dangling)?;
                if !matches!(key.strip_prefix(lookup.under), Some([0..=0xfe, ..])) {
                    if *run_value != *value {
                        (run, run_value) = (0, value.into());
                    }
                    (skipped, run) = (skipped + 1, run + 1);
                    if skipped >= lookup.max_skipped {
                        return Ok(ControlFlow::Break(()));
                    }
                    seek = (run % patience == 0).then(|| past_unwanted(value, key, lookup.under, direction));
                    return Ok(if seek.is_some() {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    });
                }
                if !lookup.with_records {
                    return Ok(visit(key, Record::default()));
                }
                self.get_expanded(store, key, false, |_| true, |record| visit(key, record))?
                    .ok_or_else(dangling)
            })?;
            let Some(next) = seek else { return Ok(stopped_at) };
            bound = next;
            span = match direction {
                Direction::Forward => Span { start: &bound, ..lookup.span },
                Direction::Reverse => Span { end: &bound, ..lookup.span },
            };
        }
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

/// Where to go on from the row of `value` and `key`, which is not under `under`. A value's rows are in key
/// order, so the wanted ones are either still ahead, in one piece, or have all been passed.
fn past_unwanted(value: &[u8], key: &[u8], under: &[u8], direction: Direction) -> Key {
    let parts: [&[u8]; 4] = match (direction, key <= under) {
        (Direction::Forward, true) => [value, &[0], under, &[0]],
        (Direction::Forward, false) => [value, &[1], &[], &[]],
        (Direction::Reverse, false) => [value, &[0], under, &[0xff]],
        (Direction::Reverse, true) => [value, &[0], &[], &[]],
    };
    parts.into_iter().flatten().copied().collect()
}
