//! What JavaScript's value cache knows a record by.
//!
//! That is its version, which no other record of that key in that store has. But a rename can put another store
//! behind a handle's name, and one commit may have written the key in both. So the stamps of a renamed store
//! have a fraction of its own, which JavaScript takes off wherever it shows a version.

use cairnkv_core::protocol::layout::{DETAIL_BYTES, VERSION_AT};
use cairnkv_core::{StoreId, View};

/// A double holds any of these fractions exactly for the first 2^41 commits.
const FRACTIONS: u64 = 1 << 12;

#[derive(Clone, Copy)]
pub struct Stamps {
    fraction: f64,
}

impl Stamps {
    #[inline]
    pub fn of(view: &View<'_>, store: StoreId) -> Self {
        let numerator = view.rename_mark(store).map_or(0, |mark| mark % (FRACTIONS - 1) + 1);
        Self { fraction: numerator as f64 / FRACTIONS as f64 }
    }

    /// Version 0, a transaction's own write, stays as it is, since that keeps it out of the cache.
    #[inline]
    pub fn stamp(self, version: u64) -> f64 {
        if version == 0 || version >= (1 << 53) / FRACTIONS {
            version as f64
        } else {
            version as f64 + self.fraction
        }
    }

    /// Replaces the version in the details that end `out`.
    #[inline]
    pub fn put(self, out: &mut [u8], version: u64) {
        if self.fraction != 0.0
            && let Some(details) = out.last_chunk_mut::<DETAIL_BYTES>()
        {
            details[VERSION_AT..VERSION_AT + 8].copy_from_slice(&self.stamp(version).to_le_bytes());
        }
    }
}
