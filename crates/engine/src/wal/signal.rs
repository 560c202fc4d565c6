//! Wakes one sleeping thread. A signal raised before the thread sleeps is not lost.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_one();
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
