//! The ranges in which a draft has removed every row, so that scans need not pass those rows again.

use std::sync::{Arc, Weak};

use cairnkv_engine::gaps::GapMap;
use cairnkv_engine::{Bytes, Direction, Span};
use parking_lot::Mutex;

use crate::state::snapshot::State;

pub struct RemovedRanges {
    /// The state under the draft. A dry run puts the same draft over another, which lacks rows.
    base: Weak<State>,
    /// Those found by scans that no read set learns of, and those that the read set covers.
    maps: Mutex<[GapMap; 2]>,
}

impl Clone for RemovedRanges {
    fn clone(&self) -> Self {
        Self { base: self.base.clone(), maps: Mutex::new(self.maps.lock().clone()) }
    }
}

impl RemovedRanges {
    pub fn over(base: &Arc<State>) -> Self {
        Self { base: Arc::downgrade(base), maps: Mutex::default() }
    }

    /// The first that a scan of `span` meets. One that `is_noted` may skip only what the read set covers.
    pub fn first(&self, span: Span<'_>, direction: Direction, is_noted: bool) -> Option<(Bytes, Bytes)> {
        self.maps.lock()[usize::from(is_noted)].first(span, direction, 0)
    }

    /// Keeps a span in which the draft over `state` has no row.
    pub fn insert(&self, state: &Arc<State>, span: Span<'_>, is_noted: bool) {
        let has_same_rows =
            |base: Arc<State>| base.stubs.iter().chain([&base]).any(|known| Arc::ptr_eq(known, state));
        if self.base.upgrade().is_some_and(has_same_rows) {
            self.maps.lock()[usize::from(is_noted)].insert(span, 0, 0);
        }
    }

    /// `row` may be there from now on.
    #[inline]
    pub fn cut(&mut self, row: &[u8]) {
        self.maps.get_mut().iter_mut().filter(|map| !map.is_empty()).for_each(|map| map.cut([row]));
    }
}
