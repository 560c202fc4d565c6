//! XXH3, from whichever of two libraries is quicker for the length. Their results are the same.
//!
//! `xxhash-rust` inlines well, which decides for short input. `twox-hash` picks the processor's widest
//! instructions at run time, which makes it several times quicker for a page or a large value.

use twox_hash::{XxHash3_64, XxHash3_128};

const LONG_BYTES: usize = 1024;

/// Hashes input that comes in parts.
pub(crate) type Hasher = XxHash3_64;

/// The 64-bit XXH3 of `bytes`.
#[inline]
pub fn checksum(bytes: &[u8], seed: u64) -> u64 {
    if bytes.len() < LONG_BYTES {
        xxhash_rust::xxh3::xxh3_64_with_seed(bytes, seed)
    } else {
        XxHash3_64::oneshot_with_seed(seed, bytes)
    }
}

pub(crate) fn wide_checksum(bytes: &[u8]) -> u128 {
    XxHash3_128::oneshot(bytes)
}

#[cfg(test)]
mod tests {
    use std::hash::Hasher as _;

    use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

    use super::*;

    #[test]
    fn both_libraries_agree_at_every_length() {
        let bytes: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(5000).collect();
        for (length, seed) in (0..bytes.len()).zip([0, 1, u64::MAX].into_iter().cycle()) {
            let (bytes, mut hasher) = (&bytes[..length], Hasher::with_seed(seed));
            bytes.chunks(700).for_each(|part| hasher.write(part));
            assert_eq!([checksum(bytes, seed), hasher.finish()], [xxh3_64_with_seed(bytes, seed); 2]);
            assert_eq!(wide_checksum(bytes), xxh3_128(bytes));
        }
    }
}
