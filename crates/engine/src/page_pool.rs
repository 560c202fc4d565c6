//! An allocator that keeps the tree's cached pages in pools that all threads share.
//!
//! Readers load pages and the checkpointer replaces them. An allocator with a heap for each thread
//! cannot give one the holes that the other leaves, and rounds each page up by a quarter, so the
//! page cache would take more than twice its budget.
//!
//! Invariants, which hold whenever a pool's lock is free:
//! 1. A chunk is in its pool's list exactly when it has a free slot.
//! 2. A slot is either in its chunk's free list, or lent out and counted in `lent`.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// redb holds a page of 4 KiB times a power of two in an `Arc`, behind its two counts.
const PAGE_BYTES: usize = 4096;
const COUNTS_BYTES: usize = 2 * size_of::<usize>();
/// Pages of up to 64 KiB. Any allocator gives larger ones room of their own.
const POOLS: usize = 5;

#[repr(align(16))]
struct ChunkMemory(#[expect(dead_code, reason = "only its layout is used")] [u8; 1 << 20]);
const CHUNK: Layout = Layout::new::<ChunkMemory>();

/// The head of a chunk. Its slots follow.
#[repr(align(16))]
struct Chunk {
    lent: usize,
    free: *mut Slot,
    previous: *mut Chunk,
    next: *mut Chunk,
}

/// The head of a slot. Its page follows.
#[repr(align(16))]
struct Slot {
    chunk: *mut Chunk,
    next_free: *mut Slot,
}

struct Pool {
    first: *mut Chunk,
}

// SAFETY: its chunks belong to no thread, and are reached only through the pool.
unsafe impl Send for Pool {}

/// Serves what has the size of a page itself, and passes everything else on to `A`.
pub struct PagePool<A> {
    inner: A,
    pools: [Mutex<Pool>; POOLS],
}

impl<A> PagePool<A> {
    /// Takes its chunks from `inner`, and gives them back once they are empty.
    pub const fn new(inner: A) -> Self {
        Self { inner, pools: [const { Mutex::new(Pool { first: null_mut() }) }; POOLS] }
    }

    fn lock(&self, pool: usize) -> MutexGuard<'_, Pool> {
        self.pools[pool].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[inline]
fn pool_of(size: usize, align: usize) -> Option<usize> {
    let page = size.wrapping_sub(COUNTS_BYTES);
    let is_page = (PAGE_BYTES..PAGE_BYTES << POOLS).contains(&page) && page.is_power_of_two();
    (is_page && align <= align_of::<Slot>()).then(|| (page / PAGE_BYTES).ilog2() as usize)
}

impl Pool {
    /// Makes a chunk of `memory`, which must have the layout [`CHUNK`] and no other user.
    unsafe fn adopt(&mut self, memory: *mut u8, size: usize) {
        let (chunk, stride) =
            (memory.cast::<Chunk>(), size_of::<Slot>() + size.next_multiple_of(align_of::<Slot>()));
        // What comes back may be a pointer to its page alone, so `take_back` goes by the address.
        memory.expose_provenance();
        let mut free = null_mut();
        // SAFETY: every slot lies whole inside the memory, and all offsets are multiples of 16.
        unsafe {
            for offset in (size_of::<Chunk>()..=CHUNK.size() - stride).step_by(stride) {
                let slot = memory.add(offset).cast::<Slot>();
                slot.write(Slot { chunk, next_free: free });
                free = slot;
            }
            chunk.write(Chunk { lent: 0, free, previous: null_mut(), next: null_mut() });
            self.link(chunk);
        }
    }

    /// `chunk` must be this pool's, and not in its list.
    unsafe fn link(&mut self, chunk: *mut Chunk) {
        // SAFETY: the pool's chunks are alive, and `&mut self` stands for its lock.
        unsafe {
            ((*chunk).previous, (*chunk).next) = (null_mut(), self.first);
            if !self.first.is_null() {
                (*self.first).previous = chunk;
            }
        }
        self.first = chunk;
    }

    /// `chunk` must be in the list.
    unsafe fn unlink(&mut self, chunk: *mut Chunk) {
        // SAFETY: as in `link`.
        unsafe {
            let Chunk { previous, next, .. } = *chunk;
            *if previous.is_null() { &mut self.first } else { &mut (*previous).next } = next;
            if !next.is_null() {
                (*next).previous = previous;
            }
        }
    }

    /// The list must not be empty.
    unsafe fn lend(&mut self) -> *mut u8 {
        let chunk = self.first;
        // SAFETY: as in `link`, and by invariant 1 the chunk has a free slot.
        unsafe {
            let slot = (*chunk).free;
            ((*chunk).free, (*chunk).lent) = ((*slot).next_free, (*chunk).lent + 1);
            if (*chunk).free.is_null() {
                self.unlink(chunk);
            }
            slot.add(1).cast()
        }
    }

    /// `page` must have been lent by this pool. Returns its chunk if the pool has let go of that.
    unsafe fn take_back(&mut self, page: *mut u8) -> Option<*mut Chunk> {
        // SAFETY: as in `link`. A lent page has its slot's head before it, and keeps its chunk alive.
        unsafe {
            let slot = with_exposed_provenance_mut::<Slot>(page.addr()).sub(1);
            let chunk = (*slot).chunk;
            if (*chunk).free.is_null() {
                self.link(chunk);
            }
            (*slot).next_free = (*chunk).free;
            ((*chunk).free, (*chunk).lent) = (slot, (*chunk).lent - 1);
            // The only chunk with room stays, or one page coming and going would make a chunk each time.
            let is_spare = (*chunk).lent == 0 && !((*chunk).previous.is_null() && (*chunk).next.is_null());
            is_spare.then(|| {
                self.unlink(chunk);
                chunk
            })
        }
    }
}

// SAFETY: a layout alone decides who serves it, so each block goes back to where it came from. By
// invariant 2 no slot is lent twice, and `pool_of` admits only sizes and alignments that a slot has.
unsafe impl<A: GlobalAlloc> GlobalAlloc for PagePool<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises pass on to `inner`, and the list has a chunk before `lend`.
        unsafe {
            let Some(pool) = pool_of(layout.size(), layout.align()) else { return self.inner.alloc(layout) };
            let mut pool = self.lock(pool);
            if pool.first.is_null() {
                let memory = self.inner.alloc(CHUNK);
                if memory.is_null() {
                    return memory;
                }
                pool.adopt(memory, layout.size());
            }
            pool.lend()
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got `block` from `alloc` with this layout. A spare chunk has nothing lent.
        unsafe {
            let Some(pool) = pool_of(layout.size(), layout.align()) else {
                return self.inner.dealloc(block, layout);
            };
            let spare = self.lock(pool).take_back(block);
            spare.into_iter().for_each(|chunk| self.inner.dealloc(chunk.cast(), CHUNK));
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises pass on, and the block has `layout.size()` bytes.
        unsafe {
            if pool_of(layout.size(), layout.align()).is_none() {
                return self.inner.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for `block` and for the new layout. Only what both hold is copied.
        unsafe {
            if pool_of(layout.size(), layout.align()).or(pool_of(size, layout.align())).is_none() {
                return self.inner.realloc(block, layout, size);
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
