//! Stores a large row as a stub and pieces, and puts it together again as it is read.
//!
//! An engine reads, checks and copies a row whole, and the tree rounds its size up to a power of two.
//! A stub has the record's details without its value, so whoever needs only those never meets the pieces.
//!
//! Invariant: drafts, the record cache and a state's `snapshot` hold only whole rows.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::{Batch, Bytes, Direction, ScanHint, Snapshot, Span, Visitor};

use crate::Result;
use crate::format::keyspace::{self, Key};
use crate::format::record::{self, Record};
use crate::format::wire::{PutBytes, Reader};

const MAX_WHOLE_BYTES: usize = 1 << 20;
/// A piece fills a page of this size, along with its key and [`PIECE_OVERHEAD`].
const PAGE_BYTES: usize = 256 << 10;
const PIECE_OVERHEAD: usize = 128;
/// No row has more: the longest is a change with two values.
const MAX_PIECES: u64 = 4096;
/// A remote engine fetches so many pieces in one round trip.
const PIECES_AT_ONCE: usize = 16;

/// Of the database's own rows only those of the change log are split. The rest are read before there is a state.
#[inline]
pub fn is_to_split(row: &[u8], sealed: &[u8]) -> bool {
    sealed.len() > MAX_WHOLE_BYTES
        && (!keyspace::is_internal(row) || row.starts_with(keyspace::CHANGES.start))
}

/// The least length of the whole row.
pub fn least_len(sealed: &[u8]) -> usize {
    if record::is_stub(sealed) { MAX_WHOLE_BYTES } else { sealed.len() }
}

/// The bit that stands for the space of `row` in [`Meta::split_spaces`](super::snapshot::Meta).
pub fn space_bit(row: &[u8]) -> u64 {
    1 << (keyspace::split(row).map_or(0, |(space, _)| space) % u64::from(u64::BITS))
}

/// The rows of the pieces, if `sealed` is a sound stub.
fn pieces_of(row: &[u8], sealed: &[u8]) -> Option<Vec<Key>> {
    let stub = Record::open(row, Some(sealed).filter(|sealed| record::is_stub(sealed))?).ok()?;
    let count = Reader(stub.value).varint().filter(|count| *count <= MAX_PIECES)?;
    Some((0..count as u32).map(|number| keyspace::piece(row, number)).collect())
}

/// Adds the removal of the pieces of each row that `batch` replaces in `stubs`.
pub fn remove_replaced(batch: &mut Batch, stubs: &dyn Snapshot, split_spaces: u64) -> Result<()> {
    let rows: Vec<_> =
        batch.keys().map(|row| &row[..]).filter(|row| space_bit(row) & split_spaces != 0).collect();
    stubs.prefetch(&rows, &[])?;
    let mut pieces = Vec::new();
    for row in rows {
        stubs.get(row, &mut |sealed| pieces.extend(pieces_of(row, sealed).into_iter().flatten()))?;
    }
    batch.extend(pieces.iter().map(|piece| (piece[..].into(), None)));
    Ok(())
}

/// Turns each large row of `batch` into a stub and pieces.
pub fn split_large(batch: &mut Batch) -> Result<()> {
    let mut pieces = Vec::<(Bytes, _)>::new();
    for (row, sealed) in batch.iter_mut() {
        let Some(whole) = sealed.take_if(|sealed| is_to_split(row, sealed)) else { continue };
        let Record { version, expires_at, store_version, entries, .. } = Record::reopen(row, &whole)?;
        let parts = whole.chunks(PAGE_BYTES - PIECE_OVERHEAD - row.len());
        let mut count = Key::new();
        count.put_varint(parts.len() as u64);
        let stub = Record { version, expires_at, store_version, entries, value: &count, ..Record::default() };
        *sealed = Some(stub.seal_stub(row));
        for (number, value) in (0..).zip(parts) {
            let piece = keyspace::piece(row, number);
            pieces
                .push((piece[..].into(), Some(Record { version, value, ..Record::default() }.seal(&piece))));
        }
    }
    batch.extend(pieces);
    Ok(())
}

/// A snapshot that gives whole rows in place of stubs.
pub struct Joined(pub Arc<dyn Snapshot>);

impl Joined {
    /// Damage gives bytes that fail the row's own checksum, and so is reported like any other.
    #[cold]
    fn join(&self, row: &[u8], stub: &[u8]) -> cairnkv_engine::Result<Vec<u8>> {
        let pieces = pieces_of(row, stub).unwrap_or_default();
        let mut whole = Vec::with_capacity(pieces.len() * PAGE_BYTES);
        for nearby in pieces.chunks(PIECES_AT_ONCE) {
            self.0.prefetch(&nearby.iter().map(|piece| &piece[..]).collect::<Vec<_>>(), &[])?;
            for piece in nearby {
                let mut add =
                    |sealed: &[u8]| whole.put(Record::reopen(piece, sealed).map_or(&[], |it| it.value));
                self.0.get(piece, &mut add)?;
            }
        }
        Ok(whole)
    }
}

impl Snapshot for Joined {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> cairnkv_engine::Result<()> {
        let mut stub = None;
        self.0.get(key, &mut |sealed| match record::is_stub(sealed) {
            true => stub = Some(sealed.to_vec()),
            false => found(sealed),
        })?;
        stub.map_or(Ok(()), |stub| self.join(key, &stub).map(|whole| found(&whole)))
    }

    fn scan(
        &self,
        span: Span<'_>,
        direction: Direction,
        visit: &mut Visitor<'_>,
    ) -> cairnkv_engine::Result<()> {
        let mut outcome = Ok(());
        self.0.scan(span, direction, &mut |row, sealed| {
            if !record::is_stub(sealed) {
                return visit(row, sealed);
            }
            self.join(row, sealed).map(|whole| visit(row, &whole)).unwrap_or_else(|error| {
                outcome = Err(error);
                ControlFlow::Break(())
            })
        })?;
        outcome
    }

    fn prefetch(&self, keys: &[&[u8]], scans: &[ScanHint<'_>]) -> cairnkv_engine::Result<()> {
        self.0.prefetch(keys, scans)
    }
}
