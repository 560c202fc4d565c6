//! The keys and values that a memtable keeps, packed a commit at a time.
//!
//! If a memtable kept a batch's own allocations, the checkpointer would free them one by one much later,
//! and the writer would keep allocating memory that is not in the CPU cache. Copying frees them at once,
//! so the next batch reuses them.

use std::ops::Deref;

use crate::{Batch, Bytes};

/// A larger value keeps its own allocation, since copying it would cost more than that saves.
const MAX_PACKED_BYTES: usize = 1024;
/// How many changes share an allocation.
const CHANGES_PER_PACK: usize = 256;

/// Part of a shared allocation.
#[derive(Clone)]
pub(crate) struct SharedSlice {
    bytes: Bytes,
    start: u32,
    end: u32,
}

impl From<Bytes> for SharedSlice {
    /// The length fits in a `u32`, because the log refuses longer keys and values.
    fn from(bytes: Bytes) -> Self {
        Self { start: 0, end: bytes.len() as u32, bytes }
    }
}

impl Deref for SharedSlice {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start as usize..self.end as usize]
    }
}

/// The changes of `batch` in order, a few hundred at a time.
pub(super) fn packs(batch: &Batch) -> impl Iterator<Item = Vec<(SharedSlice, Option<SharedSlice>)>> {
    let (mut changes, mut packed) = (batch.iter(), Vec::new());
    std::iter::from_fn(move || {
        packed.clear();
        for (key, value) in changes.clone().take(CHANGES_PER_PACK) {
            for bytes in std::iter::once(key).chain(value).filter(|bytes| is_packed(bytes)) {
                packed.extend_from_slice(bytes);
            }
        }
        let (pack, mut end) = (Bytes::from(&packed[..]), 0);
        let mut slice_of = |bytes: &Bytes| {
            if !is_packed(bytes) {
                return SharedSlice::from(bytes.clone());
            }
            let start = end;
            end += bytes.len() as u32;
            SharedSlice { bytes: pack.clone(), start, end }
        };
        let slices: Vec<_> = changes
            .by_ref()
            .take(CHANGES_PER_PACK)
            .map(|(key, value)| (slice_of(key), value.as_ref().map(&mut slice_of)))
            .collect();
        (!slices.is_empty()).then_some(slices)
    })
}

fn is_packed(bytes: &Bytes) -> bool {
    bytes.len() <= MAX_PACKED_BYTES
}
