//! What one snapshot has fetched. A snapshot never changes, so nothing here goes stale.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use cairnkv_engine::{Bytes, Direction, Span};

/// A generation is retired once it holds this much, and two are kept.
const GENERATION_BYTES: usize = 4 << 20;
const MAX_ENTRY_BYTES: usize = 20 << 20;
pub const ENTRY_OVERHEAD_BYTES: usize = 80;

/// A key and its value, or `None` for a key known to be absent.
pub type CachedValue = (Bytes, Option<Bytes>);

/// The first rows of a span.
#[derive(Default)]
pub struct Page {
    pub rows: Vec<(Bytes, Bytes)>,
    pub bytes: usize,
    /// Whether the span has no more.
    pub complete: bool,
}

impl Page {
    /// The first rows of a span, from those of each of its pieces.
    pub fn joined(pieces: impl Iterator<Item = Self>) -> Self {
        pieces.fold(Self { complete: true, ..Self::default() }, |mut page, piece| {
            if page.complete {
                page.rows.extend(piece.rows);
                (page.bytes, page.complete) = (page.bytes + piece.bytes, piece.complete);
            }
            page
        })
    }
}

#[derive(PartialEq, Eq, Hash)]
pub struct ScanKey(Bytes, Bytes, bool);

impl ScanKey {
    pub fn new(span: Span<'_>, direction: Direction) -> Self {
        Self(span.start.into(), span.end.into(), direction == Direction::Forward)
    }
}

#[derive(Default)]
struct Generation {
    values: HashMap<Bytes, Option<Bytes>>,
    first_pages: HashMap<ScanKey, Arc<Page>>,
    bytes: usize,
}

#[derive(Default)]
pub struct Cache {
    young: Generation,
    old: Generation,
}

impl Cache {
    pub fn value(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.young.values.get(key).or_else(|| self.old.values.get(key)).cloned()
    }

    pub fn first_page(&self, scan: &ScanKey) -> Option<Arc<Page>> {
        self.young.first_pages.get(scan).or_else(|| self.old.first_pages.get(scan)).cloned()
    }

    /// Adds the results of one fetch to one generation, so that none of them evicts another.
    pub fn add(
        &mut self,
        values: impl IntoIterator<Item = CachedValue>,
        pages: impl IntoIterator<Item = (ScanKey, Arc<Page>)>,
    ) {
        if self.young.bytes >= GENERATION_BYTES {
            self.old = mem::take(&mut self.young);
        }
        for (key, value) in values {
            let bytes = ENTRY_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, |value| value.len());
            if bytes <= MAX_ENTRY_BYTES {
                self.young.bytes += bytes;
                self.young.values.insert(key, value);
            }
        }
        for (scan, page) in pages {
            let bytes =
                ENTRY_OVERHEAD_BYTES * (page.rows.len() + 1) + scan.0.len() + scan.1.len() + page.bytes;
            if bytes <= MAX_ENTRY_BYTES {
                self.young.bytes += bytes;
                self.young.first_pages.insert(scan, page);
            }
        }
    }
}
