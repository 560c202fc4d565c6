//! The counts and versions that every commit keeps up to date for each store.

use crate::format::wire::{PutBytes, Reader};

/// The statistics of a store's space, which let counting and validation skip a scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SpaceStats {
    /// Its records, including those that have expired or been cleared and wait for the sweeper.
    pub records: u64,
    /// How many of them have an expiry.
    pub expiring: u64,
    /// The last commit that added or removed a key.
    pub resized: u64,
    /// The last commit that changed anything.
    pub changed: u64,
    /// How many records of cleared ranges have been removed.
    pub purged: u64,
}

impl SpaceStats {
    pub fn encode(&self, out: &mut impl PutBytes) {
        for field in [self.records, self.expiring, self.resized, self.changed] {
            out.put_varint(field);
        }
        if self.purged > 0 {
            out.put_varint(self.purged);
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        Some(Self {
            records: reader.count()?,
            expiring: reader.count()?,
            resized: reader.count()?,
            changed: reader.count()?,
            purged: if reader.is_empty() { 0 } else { reader.count()? },
        })
    }
}
