//! A map of the tree's file, which gives out only pages that have passed their check.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use super::page::{PAGE_BYTES, Pointer, Widths};
use crate::disk::Map;
use crate::prefetch_span;

/// About the part of a leaf that a search reads.
const PREFETCH_BYTES: usize = 512;
/// About the part of a page that is in use.
const USUAL_PAGE_BYTES: usize = 3072;

pub(super) struct CheckedMap {
    pub map: Map,
    /// For each page, a tag of the checksum that it was seen to have. Pages are reused, so a bit would not do.
    /// The length is a power of two. In a larger file pages share an entry, and are checked more often.
    seen: Box<[AtomicU32]>,
    /// Where a search last found a leaf. It only steers prefetching.
    leaf_depth: AtomicUsize,
}

impl CheckedMap {
    pub fn new(map: Map, budget: usize) -> Self {
        let most = 1 << (budget / size_of::<AtomicU32>()).max(1).ilog2();
        let entries = (map.capacity() / PAGE_BYTES as u64).next_power_of_two().min(most);
        Self { map, seen: (0..entries).map(|_| AtomicU32::new(0)).collect(), leaf_depth: AtomicUsize::new(0) }
    }

    #[inline]
    fn entry(&self, pointer: Pointer) -> (&AtomicU32, u32) {
        let index = (pointer.offset / PAGE_BYTES as u64) as usize;
        (&self.seen[index & (self.seen.len() - 1)], (pointer.checksum as u32 ^ index as u32).max(1))
    }

    #[inline]
    pub fn get(&self, pointer: Pointer) -> Option<&[u8]> {
        let page = self.map.get(pointer.offset, pointer.bytes)?;
        let (entry, tag) = self.entry(pointer);
        (entry.load(Relaxed) == tag).then_some(page)
    }

    /// Like `get`, and prefetches the start of the page.
    #[inline]
    pub fn get_prefetching(&self, pointer: Pointer) -> Option<&[u8]> {
        prefetch_span(self.map.get(pointer.offset, pointer.bytes)?.as_ptr(), PREFETCH_BYTES);
        self.get(pointer)
    }

    /// Asks for a whole leaf, so that its offsets, keys and values arrive together and not one after another.
    #[inline]
    pub fn prefetch_leaf(&self, pointer: Pointer, depth: usize) {
        if let Some(page) = self.map.get(pointer.offset, pointer.bytes).filter(|_| self.is_leaf_depth(depth))
        {
            prefetch_span(page.as_ptr(), USUAL_PAGE_BYTES);
        }
    }

    #[inline]
    pub fn is_leaf_depth(&self, depth: usize) -> bool {
        self.leaf_depth.load(Relaxed) == depth
    }

    #[inline]
    pub fn note_leaf_depth(&self, depth: usize) {
        if !self.is_leaf_depth(depth) {
            self.leaf_depth.store(depth, Relaxed);
        }
    }

    /// Checks a page where it lies. Only on Unix does a process survive a mapped page that cannot be read.
    pub fn check(&self, pointer: Pointer, widths: Widths) -> Option<&[u8]> {
        let page = self.map.get(pointer.offset, pointer.bytes).filter(|_| cfg!(unix))?;
        prefetch_span(page.as_ptr(), PAGE_BYTES);
        pointer.check(page, widths)?;
        self.mark_checked(pointer);
        Some(page)
    }

    pub fn mark_checked(&self, pointer: Pointer) {
        let (entry, tag) = self.entry(pointer);
        entry.store(tag, Relaxed);
    }
}
