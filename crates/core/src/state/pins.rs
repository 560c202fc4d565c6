//! Snapshots that scans and transactions hold between calls.
//!
//! A held snapshot keeps the engine from reusing space, and JavaScript may abandon one without a
//! word. So every pin is listed here, and one that stays idle loses its snapshot.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use slab::Slab;

use crate::state::snapshot::State;
use crate::{Error, Result};

#[derive(Default)]
pub struct Pins(Arc<Mutex<Slab<PinEntry>>>);

/// The snapshots that are held open.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SnapshotStats {
    pub open: usize,
    pub oldest_age_ms: u64,
}

struct PinEntry {
    /// The snapshot, or why it was taken away.
    state: Result<Arc<State>>,
    made: Instant,
    idle_timeout: Duration,
    used: Instant,
}

pub struct Pin {
    list: Weak<Mutex<Slab<PinEntry>>>,
    slot: usize,
}

impl Pins {
    pub fn pin(&self, state: Arc<State>, idle_timeout: Duration) -> Pin {
        let made = Instant::now();
        let entry = PinEntry { state: Ok(state), made, idle_timeout, used: made };
        Pin { list: Arc::downgrade(&self.0), slot: self.0.lock().insert(entry) }
    }

    /// Returns how soon the next pin may expire.
    pub fn expire_idle(&self, now: Instant) -> Duration {
        let mut list = self.0.lock();
        let (mut expired, mut soonest) = (Vec::new(), Duration::MAX);
        for (_, pin) in list.iter_mut().filter(|(_, pin)| pin.state.is_ok()) {
            match pin.idle_timeout.saturating_sub(now - pin.used) {
                Duration::ZERO => expired.push(std::mem::replace(&mut pin.state, Err(Error::IdleTooLong))),
                left => soonest = soonest.min(left),
            }
        }
        // Letting go of a snapshot can free a lot of memory, so it happens outside the lock.
        drop(list);
        soonest
    }

    pub fn stats(&self) -> SnapshotStats {
        let list = self.0.lock();
        let made = || list.iter().filter(|(_, pin)| pin.state.is_ok()).map(|(_, pin)| pin.made);
        let oldest_age_ms = made().min().map_or(0, |oldest| oldest.elapsed().as_millis() as u64);
        SnapshotStats { open: made().count(), oldest_age_ms }
    }
}

impl Pin {
    fn with<T>(&self, work: impl FnOnce(&mut PinEntry) -> Result<T>) -> Result<T> {
        let list = self.list.upgrade().ok_or(Error::CLOSED)?;
        work(list.lock().get_mut(self.slot).ok_or(Error::CLOSED)?)
    }

    /// The snapshot. Asking for it counts as using it.
    pub fn state(&self) -> Result<Arc<State>> {
        self.with(|pin| {
            pin.used = Instant::now();
            pin.state.clone()
        })
    }

    /// Lets go of the snapshot now, whoever else shares this pin.
    pub fn release(&self) {
        drop(self.with(|pin| std::mem::replace(&mut pin.state, Err(Error::TransactionFinished))));
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let removed = self.list.upgrade().and_then(|list| list.lock().try_remove(self.slot));
        drop(removed);
    }
}
