//! A zstd dictionary, with the tables that zstd builds from it. Building them costs as much as
//! thousands of values do, so they are kept.

use std::fmt;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;
use zstd_safe::{CDict, DDict};

/// zstd's default.
pub(super) const LEVEL: i32 = 3;
/// A short value has few matches, so searching hard for them takes microseconds and saves a tenth.
const SHORT_VALUE_LEVEL: i32 = 11;
const SHORT_VALUE_BYTES: usize = 256;

const MAX_BYTES: usize = 110 << 10;
/// A dictionary is at most this fraction of its samples.
const SAMPLE_BYTES_PER_BYTE: usize = 10;

pub struct Prepared {
    content: Vec<u8>,
    pub(super) for_decoding: DDict<'static>,
    /// For long values and for short ones, each built on first use.
    for_encoding: Mutex<[Option<CDict<'static>>; 2]>,
}

impl Prepared {
    /// `None` if zstd refuses the content.
    pub fn new(content: Vec<u8>) -> Option<Self> {
        Some(Self { for_decoding: DDict::try_create(&content)?, content, for_encoding: Mutex::default() })
    }

    /// `None` if the samples are too few or too short. It takes some 0.2 s for each MiB.
    pub fn train<'a>(samples: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let (mut joined, mut lengths) = (Vec::new(), Vec::new());
        for sample in samples {
            joined.extend_from_slice(sample);
            lengths.push(sample.len());
        }
        let mut content = Vec::with_capacity(MAX_BYTES.min(joined.len() / SAMPLE_BYTES_PER_BYTE));
        zstd_safe::train_from_buffer(&mut content, &joined, &lengths).ok()?;
        Self::new(content)
    }

    pub fn content(&self) -> &[u8] {
        &self.content
    }

    pub fn hash(&self) -> u64 {
        xxh3_64(&self.content)
    }

    /// Frees the tables for compressing, which are many times the size of the dictionary.
    pub fn stop_encoding(&self) {
        *self.for_encoding.lock() = Default::default();
    }

    pub(super) fn for_encoding(&self, value_bytes: usize) -> Option<CDict<'static>> {
        let is_short = value_bytes <= SHORT_VALUE_BYTES;
        let tables = &mut self.for_encoding.lock()[usize::from(is_short)];
        if tables.is_none() {
            *tables = CDict::try_create(&self.content, if is_short { SHORT_VALUE_LEVEL } else { LEVEL });
        }
        tables.clone()
    }
}

impl fmt::Debug for Prepared {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a dictionary of {} bytes", self.content.len())
    }
}
