//! The database between two commits: an engine snapshot, with the catalog that belongs to it.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::{Direction, Mutation, Snapshot, Span};
use hashbrown::HashSet;

use crate::format::catalog::{Catalog, Store};
use crate::format::change_log::LogRow;
use crate::format::ids::Position;
use crate::format::keyspace::{self, Space};
use crate::format::record::{Record, damaged};
use crate::format::wire::{PutBytes, Reader};
use crate::protocol::change_layout::POSITION_BYTES;
use crate::state::dictionaries::Dictionaries;
use crate::state::pieces::Joined;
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
    /// For how long changes are logged, or 0.
    pub log_keep_ms: u64,
    /// The log holds every change after this.
    pub log_floor: Position,
    /// A bit for each space that may have rows in pieces. Spaces share the bits, and none is ever unset.
    pub split_spaces: u64,
}

impl Meta {
    const EMPTY: Self = Self {
        sequence: 0,
        catalog_changed: 0,
        next_space: keyspace::FIRST_SPACE,
        key_tick: 0,
        log_keep_ms: 0,
        log_floor: Position::end_of(0),
        split_spaces: 0,
    };

    pub fn encode(&self, out: &mut impl PutBytes) {
        for field in [self.sequence, self.catalog_changed, self.next_space, self.key_tick, self.log_keep_ms] {
            out.put_varint(field);
        }
        out.put(&self.log_floor.to_bytes());
        if self.split_spaces != 0 {
            out.put_varint(self.split_spaces);
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        Some(Self {
            sequence: reader.count()?,
            catalog_changed: reader.count()?,
            next_space: reader.count()?,
            key_tick: reader.varint()?,
            log_keep_ms: reader.varint()?,
            log_floor: Position::from_bytes(reader.take(POSITION_BYTES)?)?,
            split_spaces: if reader.is_empty() { 0 } else { reader.varint()? },
        })
    }

    /// What a commit with these mutations stores, if it has a sound meta row.
    pub fn stored_by(mutations: &[Mutation<'_>]) -> Option<Self> {
        let at = mutations.binary_search_by_key(&keyspace::META, |(row, _)| row).ok()?;
        Self::decode(Record::open(keyspace::META, mutations[at].1?).ok()?.value)
    }

    /// Until when a row of the change log is to be kept. A damaged one is not kept.
    pub fn kept_until(&self, row: Option<&LogRow<'_>>) -> u64 {
        row.filter(|_| self.log_keep_ms > 0).map_or(0, |row| row.time.saturating_add(self.log_keep_ms))
    }

    pub fn load(snapshot: &dyn Snapshot) -> Result<Self> {
        if let Some(meta) = read(snapshot, keyspace::META, |record, _| Self::decode(record.value))? {
            return meta.ok_or_else(|| damaged(keyspace::META));
        }
        if read(snapshot, keyspace::RESTORING, |_, _| ())?.is_some() {
            return Err(Error::Unfinished);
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
    /// The same state with the stubs of large rows left as they are, if there may be any.
    pub stubs: Option<Arc<State>>,
}

impl State {
    pub fn new(stored: Arc<dyn Snapshot>, meta: Meta, catalog: Arc<Catalog>) -> Self {
        let state = Self { snapshot: stored, meta, catalog, stubs: None };
        if meta.split_spaces == 0 {
            return state;
        }
        let (snapshot, catalog) = (Arc::new(Joined(state.snapshot.clone())), state.catalog.clone());
        Self { snapshot, meta, catalog, stubs: Some(Arc::new(state)) }
    }
}

/// Reads the catalog, and teaches `dictionaries` every stored one.
pub fn load_catalog(snapshot: &dyn Snapshot, dictionaries: &Dictionaries) -> Result<Catalog> {
    let mut stored = HashSet::new();
    for_each(snapshot, keyspace::DICTIONARIES, |row, record| {
        let (id, name) = keyspace::split_dictionary(row).ok_or_else(|| damaged(row))?;
        stored.insert((id, name));
        dictionaries.learn([id], name, record.value)
    })?;
    let mut catalog = Catalog::default();
    for_each(snapshot, keyspace::STORES, |row, record| {
        let mut store: Store = serde_json::from_slice(record.value).map_err(|_| damaged(row))?;
        // No store has had this many indexes, and the next number must not wrap.
        if store.last_index > u32::MAX / 2 {
            return Err(damaged(row));
        }
        store.identify();
        for &name in &store.dictionaries {
            let content = dictionaries.find(store.id, name).filter(|_| stored.contains(&(store.id, name)));
            let content = content.ok_or_else(|| damaged(&keyspace::dictionary(store.id, name)))?;
            dictionaries.learn(store.ids().skip(1), name, &content)?;
        }
        store.compression.dictionaries.iter_mut().for_each(|each| dictionaries.compression.share(each));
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
