//! Checked pages in memory, for a file that is not mapped.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::page::{PAGE_BYTES, Pointer};

/// A page may take this fraction of the cache.
const LARGEST_SHARE: usize = 16;

type Slot = Mutex<Option<(Pointer, Arc<[u8]>)>>;

/// Each page has one slot, chosen by its offset. It is found by its checksum too, so a reused page just misses.
pub(super) struct PageCache {
    slots: OnceLock<Box<[Slot]>>,
    budget: usize,
    bytes: AtomicUsize,
    /// The next slot to empty when large pages have overrun the budget.
    hand: AtomicUsize,
}

impl PageCache {
    pub fn new(budget: usize) -> Self {
        Self { slots: OnceLock::new(), budget, bytes: AtomicUsize::new(0), hand: AtomicUsize::new(0) }
    }

    pub fn budget(&self) -> usize {
        self.budget
    }

    fn slot(&self, index: usize) -> &Slot {
        let allocate = || (0..(self.budget / PAGE_BYTES).max(1)).map(|_| Slot::default()).collect();
        let slots = self.slots.get_or_init(allocate);
        &slots[index % slots.len()]
    }

    pub fn get(&self, pointer: Pointer) -> Option<Arc<[u8]>> {
        let slot = self.slot((pointer.offset / PAGE_BYTES as u64) as usize).lock();
        slot.as_ref().filter(|(held, _)| *held == pointer).map(|(_, page)| page.clone())
    }

    pub fn insert(&self, pointer: Pointer, page: &Arc<[u8]>) {
        if page.len() > self.budget / LARGEST_SHARE {
            return;
        }
        self.bytes.fetch_add(page.len(), Relaxed);
        self.replace((pointer.offset / PAGE_BYTES as u64) as usize, Some((pointer, page.clone())));
        while self.bytes.load(Relaxed) > self.budget {
            self.replace(self.hand.fetch_add(1, Relaxed), None);
        }
    }

    fn replace(&self, index: usize, entry: Option<(Pointer, Arc<[u8]>)>) {
        let replaced = std::mem::replace(&mut *self.slot(index).lock(), entry);
        self.bytes.fetch_sub(replaced.map_or(0, |(_, page)| page.len()), Relaxed);
    }
}
