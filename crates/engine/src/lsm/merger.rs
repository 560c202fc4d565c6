//! The thread that merges tables, so that a long merge holds up no checkpoint.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::tables::Tables;
use crate::wal::Signal;
use crate::{Error, Result};

/// A failing merge is retried no sooner than this many times as long as it ran.
const RETRY_FACTOR: u32 = 4;

#[derive(Default)]
struct Control {
    wake: Signal,
    stop: AtomicBool,
    failure: Mutex<Option<Error>>,
}

/// Dropping it waits for the merge under way. The default one never merges.
#[derive(Default)]
pub(super) struct Merger {
    control: Arc<Control>,
    thread: Option<JoinHandle<()>>,
}

impl Merger {
    /// Raises `on_change` after each merge.
    pub fn start(tables: Arc<Tables>, on_change: Arc<Signal>, retry_delay: Duration) -> Result<Self> {
        let control = Arc::new(Control::default());
        let thread = thread::Builder::new().name("cairnkv-merge".into()).spawn({
            let control = control.clone();
            move || {
                while !control.stop.load(Relaxed) {
                    let started = Instant::now();
                    let outcome = tables.merge();
                    *control.failure.lock() = outcome.clone().err();
                    match outcome {
                        Ok(true) => on_change.raise(),
                        Ok(false) | Err(Error::Corrupted(_)) => control.wake.wait(None),
                        Err(_) => control.wake.wait(Some(retry_delay.max(started.elapsed() * RETRY_FACTOR))),
                    }
                }
            }
        })?;
        Ok(Self { control, thread: Some(thread) })
    }

    pub fn wake(&self) {
        self.control.wake.raise();
    }

    /// How the last merge ended.
    pub fn outcome(&self) -> Result<()> {
        self.control.failure.lock().clone().map_or(Ok(()), Err)
    }
}

impl Drop for Merger {
    fn drop(&mut self) {
        self.control.stop.store(true, Relaxed);
        self.wake();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
