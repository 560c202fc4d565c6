//! A state of the tree behind a Bloom filter that holds all its keys.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::bloom::Bloom;
use super::signal::Signal;
use crate::{Direction, Result, Snapshot, Span, Stretch, Visitor};

/// Asking the filter costs about this fraction of a search of the tree.
const GETS_PER_ABSENCE: u8 = 16;

thread_local! {
    /// How many more of this thread's gets ask the filter, unless one meets an absent key first.
    static GETS_TO_FILTER: Cell<u8> = const { Cell::new(0) };
}

/// How readers ask for a better filter.
pub(super) struct Demand {
    /// Searches of the tree that found nothing.
    pub wasted: AtomicUsize,
    /// How many of those pay for a new filter; `usize::MAX` while none would help.
    pub price: AtomicUsize,
    pub work: Arc<Signal>,
}

pub(super) struct Filtered<S> {
    pub tree: S,
    pub bloom: Option<Arc<Bloom>>,
    pub demand: Arc<Demand>,
}

impl<S: Snapshot> Snapshot for Filtered<S> {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let gets_to_filter = GETS_TO_FILTER.get();
        if gets_to_filter > 0 {
            if self.bloom.as_ref().is_some_and(|bloom| !bloom.may_hold(Bloom::hash(key))) {
                GETS_TO_FILTER.set(GETS_PER_ABSENCE);
                return Ok(());
            }
            GETS_TO_FILTER.set(gets_to_filter - 1);
        }
        let mut is_absent = true;
        self.tree.get(key, &mut |value| {
            is_absent = false;
            found(value);
        })?;
        if is_absent {
            GETS_TO_FILTER.set(GETS_PER_ABSENCE);
            let Demand { wasted, price, work } = &*self.demand;
            // A filter that was not asked is not to blame.
            let is_wasted = gets_to_filter > 0 || self.bloom.is_none();
            if is_wasted && wasted.fetch_add(1, Relaxed).saturating_add(1) >= price.load(Relaxed) {
                work.raise();
            }
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        self.tree.scan(span, direction, visit)
    }

    fn prefetch(&self, keys: &[&[u8]], _: &[Stretch<'_>]) -> Result<()> {
        if let Some(bloom) = self.bloom.as_ref().filter(|_| GETS_TO_FILTER.get() > 0) {
            keys.iter().for_each(|key| bloom.expect(Bloom::hash(key)));
        }
        Ok(())
    }
}
