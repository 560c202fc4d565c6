//! A zstd dictionary, with the tables that zstd builds from it. Building them costs as much as
//! thousands of values do, so they are kept.

use std::fmt;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;
use zstd_safe::zstd_sys::{ZDICT_fastCover_params_t, ZDICT_params_t, ZDICT_trainFromBuffer_fastCover};
use zstd_safe::{CDict, DDict};

/// zstd's default.
pub(super) const LEVEL: i32 = 3;
/// A short value has few matches, so searching hard for them takes microseconds and saves a tenth.
const SHORT_VALUE_LEVEL: i32 = 11;
const SHORT_VALUE_BYTES: usize = 256;

/// Its row stays within 256 KiB, since the tree rounds a large row up to a power of two.
const MAX_BYTES: usize = 250 << 10;
/// A dictionary is at most this fraction of its samples.
const SAMPLE_BYTES_PER_BYTE: usize = 8;

/// zstd would try five segment lengths, and take five times as long to gain a hundredth.
const TRAINING: ZDICT_fastCover_params_t = ZDICT_fastCover_params_t {
    k: 256,
    d: 6,
    f: 20,
    steps: 0,
    nbThreads: 0,
    splitPoint: 1.0,
    accel: 2,
    shrinkDict: 0,
    shrinkDictMaxRegression: 0,
    zParams: ZDICT_params_t { compressionLevel: LEVEL, notificationLevel: 0, dictID: 0 },
};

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

    /// `None` if the samples are too few or too short. It takes some 50 ms for each MiB.
    pub fn train<'a>(samples: impl Iterator<Item = &'a [u8]>, most_bytes: usize) -> Option<Self> {
        let (mut joined, mut lengths) = (Vec::new(), Vec::new());
        for sample in samples {
            joined.extend_from_slice(sample);
            lengths.push(sample.len());
        }
        let mut content = vec![0_u8; most_bytes.min(MAX_BYTES).min(joined.len() / SAMPLE_BYTES_PER_BYTE)];
        let count = u32::try_from(lengths.len()).ok()?;
        #[allow(unsafe_code, reason = "the safe wrapper takes no parameters")]
        // SAFETY: zstd writes at most `content.len()` bytes to `content`. It reads `count` lengths, and as
        // many bytes of `joined` as they add up to, which is all of it. It keeps none of the pointers.
        let written = unsafe {
            let (samples, lengths) = (joined.as_ptr().cast(), lengths.as_ptr());
            ZDICT_trainFromBuffer_fastCover(
                content.as_mut_ptr().cast(),
                content.len(),
                samples,
                lengths,
                count,
                TRAINING,
            )
        };
        // An error is a number near `usize::MAX`.
        content.truncate(Some(written).filter(|written| *written <= content.len())?);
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
