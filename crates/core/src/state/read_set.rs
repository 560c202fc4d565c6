//! What a transaction has read. At commit, `write::validation` checks it against the latest data.

use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::format::catalog::{Catalog, Shape};
use crate::format::ids::StoreId;
use crate::format::keyspace::{Bounds, Key, Space};
use crate::{Error, Result, limits};

const FEW_ROWS: usize = 3;
/// A new range is compared with this many of the last ones.
const RECENT_RANGES: usize = 8;

#[derive(Default)]
pub struct ReadSet {
    pub sequence: u64,
    /// Each row, and whether it was live. Most transactions read few, and those need no table.
    first_rows: SmallVec<[(Key, bool); FEW_ROWS]>,
    more_rows: HashMap<Key, bool>,
    /// The store's space, the keys covered and the live rows among them.
    pub ranges: Vec<(Space, Bounds, u64)>,
    pub counts: Vec<(Space, u64)>,
    pub stores: SmallVec<[(StoreId, Option<Shape>); 2]>,
    /// Stores of which the transaction learned only whether they exist.
    pub presences: Vec<(StoreId, bool)>,
    pub catalog: Option<Arc<Catalog>>,
    bytes: usize,
}

impl ReadSet {
    pub fn at(sequence: u64) -> Self {
        Self { sequence, ..Self::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn note_row(&mut self, row: &Key, live: bool) -> Result<()> {
        if self.first_rows.iter().any(|(known, _)| known == row) {
            return Ok(());
        }
        if self.first_rows.len() < FEW_ROWS {
            self.first_rows.push((Key::from_slice(row), live));
        } else if self.more_rows.insert(Key::from_slice(row), live).is_some() {
            return Ok(());
        }
        self.charge(size_of::<Key>().max(row.len()))
    }

    pub fn note_range(&mut self, owner: Space, bounds: Bounds, live_rows: u64) -> Result<()> {
        let size = |bounds: &Bounds| size_of::<Bounds>().max(bounds.start.len() + bounds.end.len());
        let covers = |outer: &Bounds, inner: &Bounds| outer.start <= inner.start && inner.end <= outer.end;
        let bytes = size(&bounds);
        // A range that is unchanged has no part that changed, so of two that nest only the outer is kept.
        let mut recent = self.ranges.iter_mut().rev().take(RECENT_RANGES);
        match recent.find(|(_, known, _)| covers(known, &bounds) || covers(&bounds, known)) {
            Some((_, known, _)) if covers(known, &bounds) => return Ok(()),
            Some(inner) => {
                self.bytes -= size(&inner.1);
                *inner = (owner, bounds, live_rows);
            }
            None => self.ranges.push((owner, bounds, live_rows)),
        }
        self.charge(bytes)
    }

    pub fn note_count(&mut self, space: Space, count: u64) {
        if !self.counts.contains(&(space, count)) {
            self.counts.push((space, count));
        }
    }

    pub fn note_store(&mut self, id: StoreId, shape: Option<Shape>) {
        if !self.stores.contains(&(id, shape)) {
            self.stores.push((id, shape));
        }
    }

    pub fn note_presence(&mut self, id: StoreId, exists: bool) {
        if !self.presences.contains(&(id, exists)) {
            self.presences.push((id, exists));
        }
    }

    pub fn note_catalog(&mut self, catalog: &Arc<Catalog>) {
        self.catalog = Some(catalog.clone());
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes > limits::TRANSACTION_BYTES { Err(Error::TransactionTooLarge) } else { Ok(()) }
    }

    pub fn row_count(&self) -> usize {
        self.first_rows.len() + self.more_rows.len()
    }

    pub fn rows(&self) -> impl Iterator<Item = (&Key, &bool)> {
        self.first_rows.iter().map(|(row, live)| (row, live)).chain(&self.more_rows)
    }
}
