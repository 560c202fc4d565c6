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

impl SharedSlice {
    /// The part of `bytes` that `part` borrows.
    pub fn of(bytes: &Bytes, part: &[u8]) -> Option<Self> {
        let start = part.as_ptr().addr().checked_sub(bytes.as_ptr().addr())?;
        let end = u32::try_from(start + part.len()).ok().filter(|end| *end as usize <= bytes.len())?;
        Some(Self { bytes: bytes.clone(), start: start as u32, end })
    }
}

/// A key with its new value, or with `None` to remove it.
pub(crate) type OwnedMutation = (SharedSlice, Option<SharedSlice>);

/// The mutations of `batch` in order, a few hundred to an allocation.
pub(super) fn pack(batch: &Batch) -> Vec<OwnedMutation> {
    let (mut mutations, mut rest, mut packed) = (Vec::with_capacity(batch.len()), batch.iter(), Vec::new());
    while rest.len() > 0 {
        packed.clear();
        for (key, value) in rest.clone().take(CHANGES_PER_PACK) {
            for bytes in std::iter::once(key).chain(value).filter(|bytes| is_packed(bytes)) {
                packed.extend_from_slice(bytes);
            }
        }
        let (pack, mut end) = (Bytes::from(&packed[..]), 0);
        let mut slice = |bytes: &Bytes| {
            if !is_packed(bytes) {
                return SharedSlice::from(bytes.clone());
            }
            let start = end;
            end += bytes.len() as u32;
            SharedSlice { bytes: pack.clone(), start, end }
        };
        let next = rest.by_ref().take(CHANGES_PER_PACK);
        mutations.extend(next.map(|(key, value)| (slice(key), value.as_ref().map(&mut slice))));
    }
    mutations
}

fn is_packed(bytes: &Bytes) -> bool {
    bytes.len() <= MAX_PACKED_BYTES
}
