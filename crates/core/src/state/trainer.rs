//! The thread that trains dictionaries. It runs only while a store is due for one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

/// Every put to a store that is due asks again, so a failure that lasts must not keep a core busy.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Trainer {
    is_wanted: AtomicBool,
    is_closing: AtomicBool,
    thread: Mutex<Option<JoinHandle<()>>>,
    failed_at: Mutex<Option<Instant>>,
    turn: Mutex<()>,
}

impl Trainer {
    /// Notes that a store is due.
    #[inline]
    pub fn request(&self) {
        self.is_wanted.store(true, Relaxed);
    }

    /// Runs what `work` gives on the thread, if there has been a request and the thread is free.
    #[inline]
    pub fn start_if_wanted<F: FnOnce() + Send + 'static>(&self, work: impl FnOnce() -> F) {
        if !self.is_wanted.load(Relaxed) {
            return;
        }
        // `close` holds the lock while it waits for the thread, which may be waiting for the caller.
        let Some(mut thread) = self.thread.try_lock() else { return };
        let is_pausing = self.failed_at.lock().is_some_and(|at| at.elapsed() < PAUSE_AFTER_FAILURE);
        if !is_pausing && !self.is_closing() && thread.as_ref().is_none_or(JoinHandle::is_finished) {
            self.is_wanted.store(false, Relaxed);
            *thread = thread::Builder::new().name("cairnkv-trainer".into()).spawn(work()).ok();
        }
    }

    /// Held for training, and by a compaction, which the trainer's reads would be in the way of.
    pub fn turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    pub fn note_failure(&self) {
        *self.failed_at.lock() = Some(Instant::now());
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    /// Waits for the training that is due, or a program that never runs for long would never get one.
    pub fn close(&self) {
        self.is_closing.store(true, Relaxed);
        let mut thread = self.thread.lock();
        drop(thread.take().map(JoinHandle::join));
    }
}
