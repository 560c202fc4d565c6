//! Reads through an index.
//!
//! Invariant: a lookup never answers without the records that are pending in the index. It fails, or its caller
//! has worked out their entries in the same snapshot and hands them in.

use std::ops::ControlFlow;

use cairnkv_engine::{Direction, Span};

use super::View;
use crate::format::catalog::Store;
use crate::format::ids::StoreId;
use crate::format::index::{self, Index, PENDING, TO_INDEX};
use crate::format::keyspace::{Bounds, Key};
use crate::format::op::IndexValues;
use crate::format::record::Record;
use crate::format::wire::Reader;
use crate::{Error, Result};

/// After this many unwanted rows in a row have had one value, a seek is cheaper than reading on.
const SKIPPED_BEFORE_SEEK: u32 = 32;
/// On a remote engine a seek is a round trip.
const SKIPPED_BEFORE_REMOTE_SEEK: u32 = 1024;

/// The rows of pending records lie below this, and all others from it on.
const FIRST_VALUE: &[u8] = &[1];

/// Where the rows of a lookup come from.
///
/// Rows that the caller gives lie in the lookup's span and come in its direction. Each is a row's key and
/// then its record's key, both behind their lengths.
#[derive(Clone, Copy, Debug, Default)]
pub enum Source<'a> {
    /// The index, if no record is pending in it.
    #[default]
    Index,
    /// The same, if it is the index that the caller made its span for.
    Expected {
        /// The version that it must have.
        version: u64,
        /// Whether it must fold strings.
        folds: bool,
    },
    /// The index, and these rows of its pending records.
    Merged(&'a [u8]),
    /// These rows alone. The index need not exist.
    Given(&'a [u8]),
}

/// Which rows of an index to visit.
#[derive(Clone, Copy, Debug)]
pub struct Lookup<'a> {
    /// The index's name.
    pub index: &'a str,
    /// What to do about its version and its pending records.
    pub source: Source<'a>,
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
        let mut given = Reader(match lookup.source {
            Source::Merged(rows) | Source::Given(rows) => rows,
            Source::Index | Source::Expected { .. } => &[],
        });
        let mut given = std::iter::from_fn(|| given.bytes().zip(given.bytes())).peekable();
        let mut visit_key = |key: &[u8]| match lookup.with_records {
            true => self
                .get_expanded(store, key, false, |_| true, |record| visit(key, record))?
                .ok_or_else(|| dangling(store, lookup.index)),
            false => Ok(visit(key, Record::default())),
        };
        let is_before = |a: &[u8], b: &[u8]| if direction == Direction::Forward { a < b } else { a > b };
        // A further batch of the same lookup brings the rows of the earlier ones again.
        let is_passed = |row: &[u8]| row < lookup.span.start || row >= lookup.span.end;
        while given.next_if(|(row, _)| is_passed(row)).is_some() {}
        if !matches!(lookup.source, Source::Given(_)) {
            let mut stopped_at_given = None;
            let stopped_at = self.walk_index(store, lookup, direction, |row, key| {
                while let Some((given_row, given_key)) = given.next_if(|(given, _)| is_before(given, row)) {
                    if visit_key(given_key)?.is_break() {
                        stopped_at_given = Some(Key::from_slice(given_row));
                        return Ok(ControlFlow::Break(()));
                    }
                }
                key.map_or(Ok(ControlFlow::Continue(())), &mut visit_key)
            })?;
            if stopped_at.is_some() {
                return Ok(stopped_at_given.or(stopped_at));
            }
        }
        for (row, key) in given {
            if visit_key(key)?.is_break() {
                return Ok(Some(row.into()));
            }
        }
        Ok(None)
    }

    /// Fails unless `index` and the rows that the caller gives make up the whole answer.
    #[inline]
    fn check_ready(&self, store: &Store, index: &Index, lookup: Lookup<'_>) -> Result<()> {
        let is_ready = index.build_from.is_none()
            && match lookup.source {
                Source::Expected { version, folds }
                    if (version, folds) != (index.definition.version, index.definition.fold.is_some()) =>
                {
                    false
                }
                Source::Index | Source::Expected { .. } => !self.has_pending(store, index, lookup.under)?,
                Source::Merged(_) | Source::Given(_) => true,
            };
        if is_ready { Ok(()) } else { Err(Error::IndexNotReady { index: store.show_index(lookup.index) }) }
    }

    /// Whether a record below `under` is pending. In a transaction it counts as a read, since any such record
    /// may belong in the answer.
    #[inline]
    fn has_pending(&self, store: &Store, index: &Index, under: &[u8]) -> Result<bool> {
        let reads = self.reads_of(index.space);
        let is_always_whole = index.definition.unique || index.definition.name == TO_INDEX;
        if is_always_whole || !index.may_have_pending && reads.is_none() {
            return Ok(false);
        }
        let rows = Index::pending_rows(under);
        let span = rows.span();
        if let Some(reads) = reads.filter(|_| !index.may_have_pending) {
            return reads
                .lock()
                .note_range(store.space, Bounds::within(index.space, span), 0)
                .map(|()| false);
        }
        let first =
            self.scan_space(store, index.space, span, Direction::Forward, |_, _| Ok(ControlFlow::Break(())))?;
        Ok(first.is_some())
    }

    /// Visits the index's own rows, each with its record's key unless that is not `under`.
    #[inline]
    fn walk_index(
        &self,
        store: &Store,
        mut lookup: Lookup<'_>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<ControlFlow<()>>,
    ) -> Result<Option<Key>> {
        let index = store.index(lookup.index)?;
        // Anyone may ask which records are pending.
        if !lookup.span.end.starts_with(PENDING) {
            self.check_ready(store, index, lookup)?;
            lookup.span.start = lookup.span.start.max(FIRST_VALUE);
        }
        if self.reads_of(index.space).is_none() {
            // An index that the draft made has no rows to check, and holds only the keys of the snapshot.
            self.note_count(store)?;
        }
        let patience = if self.is_remote() { SKIPPED_BEFORE_REMOTE_SEEK } else { SKIPPED_BEFORE_SEEK };
        let (mut skipped, mut run, mut run_value) = (0, 0, Key::new());
        let mut bound: Key;
        let mut span = lookup.span;
        loop {
            let mut seek = None;
            let stopped_at = self.scan_space(store, index.space, span, direction, |row_key, row| {
                let (value, key) =
                    index::split_row(row_key, &row).ok_or_else(|| dangling(store, lookup.index))?;
                if !matches!(key.strip_prefix(lookup.under), Some([0..=0xfe, ..])) {
                    if *run_value != *value {
                        (run, run_value) = (0, value.into());
                    }
                    (skipped, run) = (skipped + 1, run + 1);
                    if visit(row_key, None)?.is_break() || skipped >= lookup.max_skipped {
                        return Ok(ControlFlow::Break(()));
                    }
                    seek = (run % patience == 0).then(|| past_unwanted(value, key, lookup.under, direction));
                    return Ok(if seek.is_some() {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    });
                }
                visit(row_key, Some(key))
            })?;
            let Some(next) = seek else { return Ok(stopped_at) };
            bound = next;
            span = match direction {
                Direction::Forward => Span { start: &bound, ..lookup.span },
                Direction::Reverse => Span { end: &bound, ..lookup.span },
            };
        }
    }

    /// Whether `values` are exactly what the index of this number holds for the record `key`, or that is pending.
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
        let pending = [(number, PENDING)].into_iter().collect();
        Ok(stored.is_some_and(|stored| stored == index::pack(expected) || stored == index::pack(pending)))
    }
}

fn dangling(store: &Store, index: &str) -> Error {
    Error::corrupted(format!("{} names a record that is not there", store.show_index(index)))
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
