//! Runs one transaction's requests in the background, one at a time and in the order they were made.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

/// Returns whether the queue may go on. If not, it waits for [`SerialQueue::resume`].
pub type Job = Box<dyn FnOnce() -> bool + Send>;

#[derive(Default)]
pub struct SerialQueue(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    jobs: VecDeque<Job>,
    /// A thread is running its jobs, or it has been halted.
    is_busy: bool,
}

impl SerialQueue {
    pub fn is_idle(&self) -> bool {
        !self.0.lock().is_busy
    }

    /// Blocks until the jobs so far have run. The queue must not be halted.
    pub fn wait_until_idle(self: &Arc<Self>) {
        if !self.is_idle() {
            let (done, wait) = mpsc::channel::<()>();
            self.push(Box::new(move || done.send(()).is_ok()));
            let _ = wait.recv();
        }
    }

    pub fn push(self: &Arc<Self>, job: Job) {
        let mut inner = self.0.lock();
        inner.jobs.push_back(job);
        if !std::mem::replace(&mut inner.is_busy, true) {
            self.start();
        }
    }

    /// Goes on after a halt, with `job` first.
    pub fn resume(self: &Arc<Self>, job: Job) {
        self.0.lock().jobs.push_front(job);
        self.start();
    }

    fn start(self: &Arc<Self>) {
        let queue = self.clone();
        blocking::unblock(move || while queue.next().is_some_and(|job| job()) {}).detach();
    }

    fn next(&self) -> Option<Job> {
        let mut inner = self.0.lock();
        let job = inner.jobs.pop_front();
        inner.is_busy = job.is_some();
        job
    }
}
