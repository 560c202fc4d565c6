//! The addon's allocator.
#![allow(unsafe_code, reason = "an allocator is an unsafe trait")]

use std::alloc::{GlobalAlloc, Layout, System};

use mimalloc::MiMalloc;

/// mimalloc keeps a block of this size after another thread has freed it. The system gives it back.
const HUGE_BYTES: usize = 8 << 20;

/// Rows are made on one thread and freed on another, which the system's allocator does slowly.
/// This must stay mimalloc 2: version 3 crashes once the thread that loaded it has ended.
pub struct Allocator;

// SAFETY: a block's size alone chooses its allocator, and callers pass that size back. `realloc` moves a
// block whose new size belongs to the other.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises pass on to the allocator that the size chooses.
        unsafe { if layout.size() < HUGE_BYTES { MiMalloc.alloc(layout) } else { System.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises pass on to the allocator that the size chooses.
        unsafe {
            if layout.size() < HUGE_BYTES {
                MiMalloc.alloc_zeroed(layout)
            } else {
                System.alloc_zeroed(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises pass on to the allocator that the size chooses.
        unsafe {
            if layout.size() < HUGE_BYTES {
                MiMalloc.dealloc(block, layout)
            } else {
                System.dealloc(block, layout)
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promises pass on to the allocator that the size chooses.
        unsafe {
            match (layout.size() < HUGE_BYTES, size < HUGE_BYTES) {
                (true, true) => MiMalloc.realloc(block, layout, size),
                (false, false) => System.realloc(block, layout, size),
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}
