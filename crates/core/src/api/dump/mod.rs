//! The dump: a snapshot's rows as a stream of checksummed frames. `docs/internals/format.md` has the layout.
//!
//! The rows are the same on every engine, so this one stream serves backups and moves between engines.

mod export;
mod import;

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use self::export::Exporter;
pub use self::import::{Importer, require_new};
use crate::format::wire::{PutBytes, Reader};

const MAGIC: &[u8] = b"cairndmp";
const FORMAT: u32 = 2;

const HEAD: u8 = 1;
const ROWS: u8 = 2;
const END: u8 = 3;

/// How many of the dump's records have been handled.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// So far.
    pub done: u64,
    /// In all, those that have expired and not been swept included.
    pub total: u64,
}

/// Each frame's checksum is seeded with the one before, so none can be lost, repeated or moved.
#[derive(Default)]
struct ChecksumChain(u64);

impl ChecksumChain {
    fn seal(&mut self, body: &[u8], out: &mut Vec<u8>) {
        self.0 = xxh3_64_with_seed(body, self.0);
        out.put_bytes(body);
        out.put_u64(self.0);
    }

    fn open<'a>(&mut self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let mut reader = Reader(frame);
        let (body, checksum) = (reader.bytes()?, reader.u64()?);
        self.0 = xxh3_64_with_seed(body, self.0);
        (checksum == self.0 && reader.is_empty()).then_some(body)
    }
}
