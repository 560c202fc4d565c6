//! A Bloom filter that keeps all the bits of a key in one cache line.
//!
//! One thread adds while any number ask. Bits are never cleared. Relaxed access is enough: a reader
//! gets a state of the tree through a lock that the writer took after adding that state's keys.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use xxhash_rust::xxh3::xxh3_64;

use crate::prefetch;

/// Ten bits a key, at which about one absent key in a hundred passes.
const KEYS_PER_BLOCK: usize = 51;
/// How many blocks are fetched from memory together.
const GROUP: usize = 16;

#[derive(Default)]
#[repr(align(64))]
struct Block([AtomicU64; 8]);

impl Block {
    /// One bit in each word.
    fn bits(&self, hash: u64) -> impl Iterator<Item = (&AtomicU64, u64)> {
        // The high bits chose the block, so its keys share them; mixing makes all bits differ again.
        let mixed = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0.iter().enumerate().map(move |(index, word)| (word, 1 << (mixed >> (16 + 6 * index) & 63)))
    }
}

pub(super) struct Bloom {
    blocks: Box<[Block]>,
    keys: AtomicUsize,
}

impl Bloom {
    pub fn hash(key: &[u8]) -> u64 {
        xxh3_64(key)
    }

    /// The greatest capacity that fits in `bytes`.
    pub fn capacity_of(bytes: usize) -> usize {
        bytes / size_of::<Block>() * KEYS_PER_BLOCK
    }

    pub fn new(capacity: usize) -> Self {
        let blocks = (0..capacity.div_ceil(KEYS_PER_BLOCK).max(1)).map(|_| Block::default()).collect();
        Self { blocks, keys: AtomicUsize::new(0) }
    }

    /// With more keys than this the filter stays correct, but its false positive rate rises.
    pub fn capacity(&self) -> usize {
        self.blocks.len() * KEYS_PER_BLOCK
    }

    /// The number of keys added, not counting those that the filter already let through.
    pub fn keys(&self) -> usize {
        self.keys.load(Relaxed)
    }

    fn block(&self, hash: u64) -> &Block {
        &self.blocks[((u128::from(hash) * self.blocks.len() as u128) >> 64) as usize]
    }

    /// Prefetches the block of `hash`.
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.block(hash));
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.blocks)
    }

    /// Adds a key without counting it.
    #[inline]
    pub fn insert(&self, hash: u64) {
        self.block(hash).bits(hash).for_each(|(word, bit)| word.store(word.load(Relaxed) | bit, Relaxed));
    }

    pub fn add(&self, hashes: &[u64]) {
        let mut new_keys = 0;
        for group in hashes.chunks(GROUP) {
            group.iter().for_each(|&hash| self.prefetch(hash));
            for &hash in group.iter().filter(|&&hash| !self.may_hold(hash)) {
                self.insert(hash);
                new_keys += 1;
            }
        }
        self.keys.fetch_add(new_keys, Relaxed);
    }

    #[inline]
    pub fn may_hold(&self, hash: u64) -> bool {
        self.block(hash).bits(hash).fold(0, |missing, (word, bit)| missing | bit & !word.load(Relaxed)) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_filter_passes_all_its_keys_and_few_others() {
        let hashes: Vec<_> = (0..200_000u32).map(|number| Bloom::hash(&number.to_be_bytes())).collect();
        let (present, absent) = hashes.split_at(100_000);
        let bloom = Bloom::new(present.len());
        bloom.add(present);
        assert!(present.iter().all(|&hash| bloom.may_hold(hash)));
        assert!(absent.iter().filter(|&&hash| bloom.may_hold(hash)).count() < 1500);
    }
}
