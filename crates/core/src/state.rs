//! The database between two commits: an engine snapshot, with the catalog that belongs to it.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::{Direction, Snapshot, Span};

use crate::catalog::{Catalog, Store};
use crate::dictionaries::Dictionaries;
use crate::keyspace::{self, Space};
use crate::record::{Record, damaged};
use crate::wire::{Reader, Writer};
use crate::{Error, Result};

/// The numbers that every commit stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Meta {
    /// The number of the last commit.
    pub sequence: u64,
    /// The last commit that changed the catalog.
    pub catalog_changed: u64,
    pub next_space: Space,
    /// The highest tick that a generated key has used.
    pub key_tick: u64,
}

impl Meta {
    const EMPTY: Self =
        Self { sequence: 0, catalog_changed: 0, next_space: keyspace::FIRST_SPACE, key_tick: 0 };

    pub fn encode(&self, out: &mut impl Writer) {
        for field in [self.sequence, self.catalog_changed, self.next_space, self.key_tick] {
            out.put_varint(field);
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        Some(Self {
            sequence: reader.varint()?,
            catalog_changed: reader.varint()?,
            next_space: reader.varint()?,
            key_tick: reader.varint()?,
        })
    }

    pub fn load(snapshot: &dyn Snapshot) -> Result<Self> {
        if let Some(meta) = read(snapshot, keyspace::META, |record, _| Self::decode(record.value))? {
            return meta.ok_or_else(|| damaged(keyspace::META));
        }
        // Starting again from zero over existing rows would reuse their spaces and versions.
        let everything = Span { start: &[], end: &[0xff; 11] };
        let any_row = scan(snapshot, everything, Direction::Forward, |_, _| Ok(ControlFlow::Break(())))?;
        if any_row.is_break() { Err(damaged(keyspace::META)) } else { Ok(Self::EMPTY) }
    }
}

pub struct State {
    pub snapshot: Arc<dyn Snapshot>,
    pub meta: Meta,
    pub catalog: Arc<Catalog>,
}

/// Reads the catalog, and teaches `dictionaries` every one that it names.
pub fn load_catalog(snapshot: &dyn Snapshot, dictionaries: &Dictionaries) -> Result<Catalog> {
    let mut catalog = Catalog::default();
    for_each(snapshot, keyspace::STORES, |row, record| {
        let store: Store = serde_json::from_slice(record.value).map_err(|_| damaged(row))?;
        let id = store.definition.id();
        for &name in &store.dictionaries {
            let row = keyspace::dictionary(id, name);
            let agrees = read(snapshot, &row, |record, _| dictionaries.learn(id, name, record.value))?;
            if !agrees.ok_or_else(|| damaged(&row))? {
                return Err(Error::Internal("two dictionaries share a name; open the database again".into()));
            }
        }
        catalog.insert(store);
        Ok(())
    })?;
    Ok(catalog)
}

/// Lends the checked record under `row`, and its sealed bytes, to `found`.
#[inline]
pub fn read<T>(
    snapshot: &dyn Snapshot,
    row: &[u8],
    found: impl FnOnce(Record<'_>, &[u8]) -> T,
) -> Result<Option<T>> {
    let (mut found, mut result) = (Some(found), Ok(None));
    snapshot.get(row, &mut |sealed| {
        result = Record::open(row, sealed).map(|record| found.take().map(|found| found(record, sealed)));
    })?;
    result
}

/// Visits the rows of `span` as the engine holds them, and says whether `visit` broke off.
#[inline]
pub fn scan(
    snapshot: &dyn Snapshot,
    span: Span<'_>,
    direction: Direction,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    let mut ending = Ok(ControlFlow::Continue(()));
    snapshot.scan(span, direction, &mut |row, sealed| match visit(row, sealed) {
        Ok(ControlFlow::Continue(())) => ControlFlow::Continue(()),
        stop => {
            ending = stop;
            ControlFlow::Break(())
        }
    })?;
    ending
}

/// Visits every checked record of `span`, expired or not.
pub fn for_each(
    snapshot: &dyn Snapshot,
    span: Span<'_>,
    mut visit: impl FnMut(&[u8], Record<'_>) -> Result<()>,
) -> Result<()> {
    let each = |row: &[u8], sealed: &[u8]| visit(row, Record::open(row, sealed)?).map(ControlFlow::Continue);
    scan(snapshot, span, Direction::Forward, each).map(drop)
}
