//! The page pool as this test program's allocator, over one that counts.
#![allow(unsafe_code, clippy::unwrap_used)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cairnkv_engine::PagePool;
use cairnkv_engine::memory::Memory;
use cairnkv_engine::{Batch, Durability, Engine};
use parking_lot::Mutex;

const CHUNK_BYTES: usize = 1 << 20;

static CHUNKS: AtomicUsize = AtomicUsize::new(0);
/// Each test counts chunks, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

struct Counting;

fn is_chunk(layout: Layout) -> usize {
    usize::from(layout.size() == CHUNK_BYTES && layout.align() == 16)
}

// SAFETY: it passes every call on.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CHUNKS.fetch_add(is_chunk(layout), Relaxed);
        // SAFETY: the caller's promises pass on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        CHUNKS.fetch_sub(is_chunk(layout), Relaxed);
        // SAFETY: the caller's promises pass on.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: PagePool<Counting> = PagePool::new(Counting);

fn page(mark: u8) -> Arc<[u8]> {
    std::iter::repeat_n(mark, 4096).collect()
}

#[test]
fn one_thread_fills_the_holes_that_another_leaves_and_empty_chunks_go_back() {
    let _turn = TURN.lock();
    let before = CHUNKS.load(Relaxed);
    let mut pages: Vec<_> = (0..2540).map(|_| page(1)).collect();
    let full = CHUNKS.load(Relaxed);
    assert!((9..=11).contains(&(full - before)), "{} chunks for 10 MiB", full - before);
    std::thread::scope(|scope| {
        scope.spawn(|| pages.iter_mut().step_by(2).for_each(|held| *held = page(2)));
    });
    assert!(CHUNKS.load(Relaxed) <= full + 1);
    drop(pages);
    assert!(CHUNKS.load(Relaxed) <= before + 1);
}

#[test]
fn blocks_keep_their_bytes_while_threads_make_resize_and_free_them() {
    let _turn = TURN.lock();
    let blocks = Mutex::new(Vec::<(u8, Vec<u8>)>::new());
    let churn = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..6000 {
            let size = (4096 << random.usize(..6)) + [16, 16, 16, 15, 17][random.usize(..5)];
            let mut held = blocks.lock();
            let count = held.len();
            let taken = (random.usize(..600) < count).then(|| held.swap_remove(random.usize(..count)));
            drop(held);
            let (mark, mut block) = taken.unwrap_or_else(|| (0, vec![0; size]));
            if random.u8(..3) == 0 {
                assert!(block.iter().all(|byte| *byte == mark));
                continue;
            }
            block.reserve_exact(size.saturating_sub(block.len()));
            block.resize(size, mark);
            block.shrink_to_fit();
            assert!(block.iter().all(|byte| *byte == mark));
            let mark = random.u8(..);
            block.fill(mark);
            blocks.lock().push((mark, block));
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || churn(seed)))));
}

/// The pool knows pages only by their size, which a new redb could change.
#[test]
fn the_pages_of_a_tree_come_from_the_pool() {
    let _turn = TURN.lock();
    let (before, engine) = (CHUNKS.load(Relaxed), Memory::new().unwrap());
    let rows: Batch = (0..4000u32).map(|key| (key.to_be_bytes().into(), Some([7; 1500].into()))).collect();
    engine.begin_write().unwrap().commit(rows.clone(), Durability::Full).unwrap();
    assert!(CHUNKS.load(Relaxed) >= before + 3);
}
