//! The keys and values that a memtable keeps, packed a commit at a time.
//!
//! Keeping a batch's own allocations would leave the checkpointer to free them one by one, long after,
//! and the writer to refill memory that has gone cold. Copied, they are reused by the very next batch.

use std::ops::Deref;

use crate::{Batch, Bytes};

/// A larger value keeps its own allocation, since copying it would cost more than that saves.
const MOST_PACKED_BYTES: usize = 1024;
/// How many changes share an allocation.
const CHANGES_PER_PACK: usize = 256;

/// Part of a shared allocation.
#[derive(Clone)]
pub(crate) struct Piece {
    bytes: Bytes,
    start: u32,
    end: u32,
}

impl From<Bytes> for Piece {
    /// The log has refused whatever is too long for this.
    fn from(bytes: Bytes) -> Self {
        Self { start: 0, end: bytes.len() as u32, bytes }
    }
}

impl Deref for Piece {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start as usize..self.end as usize]
    }
}

/// The changes of `batch` in order, a few hundred at a time.
pub(super) fn packs(batch: &Batch) -> impl Iterator<Item = Vec<(Piece, Option<Piece>)>> {
    let (mut changes, mut packed) = (batch.iter(), Vec::new());
    std::iter::from_fn(move || {
        packed.clear();
        for (key, value) in changes.clone().take(CHANGES_PER_PACK) {
            for bytes in std::iter::once(key).chain(value).filter(|bytes| is_packed(bytes)) {
                packed.extend_from_slice(bytes);
            }
        }
        let (pack, mut end) = (Bytes::from(&packed[..]), 0);
        let mut piece = |bytes: &Bytes| {
            if !is_packed(bytes) {
                return Piece::from(bytes.clone());
            }
            let start = end;
            end += bytes.len() as u32;
            Piece { bytes: pack.clone(), start, end }
        };
        let pieces: Vec<_> = changes
            .by_ref()
            .take(CHANGES_PER_PACK)
            .map(|(key, value)| (piece(key), value.as_ref().map(&mut piece)))
            .collect();
        (!pieces.is_empty()).then_some(pieces)
    })
}

fn is_packed(bytes: &Bytes) -> bool {
    bytes.len() <= MOST_PACKED_BYTES
}
