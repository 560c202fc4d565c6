//! Lets the writer sleep for as long as nothing is due.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::runtime::queue::Queue;

/// Whether the writer has stopped looking for maintenance at short intervals. It begins to rest before its last
/// look, and others rouse it after they have made work, so one of the two sees the other.
pub struct Rest<C> {
    is_resting: AtomicBool,
    queue: Arc<Queue<C>>,
}

impl<C> Rest<C> {
    pub fn new(queue: Arc<Queue<C>>) -> Self {
        Self { is_resting: AtomicBool::new(false), queue }
    }

    pub fn set(&self, is_resting: bool) {
        self.is_resting.store(is_resting, SeqCst);
    }

    pub fn is_resting(&self) -> bool {
        self.is_resting.load(SeqCst)
    }

    /// Has the writer look soon.
    #[inline]
    pub fn rouse(&self) {
        if self.is_resting() && self.is_resting.swap(false, SeqCst) {
            self.queue.nudge();
        }
    }
}
