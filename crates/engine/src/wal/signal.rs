//! Wakes one sleeping thread. A signal raised before the thread sleeps is not lost.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
    is_stirred: AtomicBool,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_one();
    }

    /// Raises the signal once after each [`Signal::settle`]. For events that a busy thread looks for by itself.
    pub fn stir(&self) {
        if !self.is_stirred.swap(true, SeqCst) {
            self.raise();
        }
    }

    /// Has the next stir raise the signal, and returns whether there has been one since the last call.
    pub fn settle(&self) -> bool {
        self.is_stirred.swap(false, SeqCst)
    }

    /// Sleeps until the signal is raised or `limit` has passed, and lowers it.
    pub fn wait(&self, limit: Option<Duration>) {
        let mut raised = self.raised.lock();
        match limit {
            _ if *raised => {}
            Some(limit) => _ = self.changed.wait_for(&mut raised, limit),
            None => self.changed.wait(&mut raised),
        }
        *raised = false;
    }
}
