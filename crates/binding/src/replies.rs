//! Carries replies from any thread to a port's JavaScript.
//!
//! A reply is its request's id (4 bytes), its status (1), and its bytes behind a length (4).

use std::collections::VecDeque;

use cairnkv_core::wire::PutBytes;
use cairnkv_core::{Error, ReplySink, Result};
use napi::Status;
use napi::threadsafe_function::{ThreadsafeFunction, ThreadsafeFunctionCallMode};
use parking_lot::Mutex;

use crate::protocol::reply_status::{FAILED, HANDED_BACK, SUCCEEDED};
use crate::protocol::write_error;

/// JavaScript takes about this much in one turn of its event loop: some 7,000 answers to writes.
const BATCH_BYTES: usize = 120 << 10;

/// Wakes a port's JavaScript. It is weak, since JavaScript keeps its own loop alive while it awaits a reply.
pub type Waker = ThreadsafeFunction<(), (), (), Status, false, true>;

pub struct ReplyQueue(Mutex<Inner>);

struct Inner {
    /// Called only under the lock, so that `detach` cannot return in the middle of a call.
    ///
    /// The two alternate. Node runs a function that is called during its own callback again at once, up to a
    /// thousand times, so with only one, busy writers would starve timers and I/O.
    wakers: Option<[Waker; 2]>,
    wake_count: usize,
    is_wake_pending: bool,
    /// The batches that are full, which come before `replies`.
    batches: VecDeque<Vec<u8>>,
    replies: Vec<u8>,
}

impl Inner {
    fn wake(&mut self) {
        if !std::mem::replace(&mut self.is_wake_pending, true)
            && let Some(wakers) = &self.wakers
        {
            self.wake_count = self.wake_count.wrapping_add(1);
            wakers[self.wake_count % 2].call((), ThreadsafeFunctionCallMode::NonBlocking);
        }
    }
}

impl ReplyQueue {
    pub fn new(wakers: [Waker; 2]) -> Self {
        Self(Mutex::new(Inner {
            wakers: Some(wakers),
            wake_count: 0,
            is_wake_pending: false,
            batches: VecDeque::new(),
            replies: Vec::new(),
        }))
    }

    pub fn post(&self, id: u32, reply: std::result::Result<&[u8], &Error>) {
        let mut error_text = Vec::new();
        let bytes = reply.unwrap_or_else(|error| {
            write_error(&mut error_text, error);
            &error_text
        });
        self.push(id, if reply.is_ok() { SUCCEEDED } else { FAILED }, bytes);
    }

    fn push(&self, id: u32, status: u8, bytes: &[u8]) {
        let mut inner = self.0.lock();
        if inner.wakers.is_some() {
            if inner.replies.len() >= BATCH_BYTES {
                let full = std::mem::take(&mut inner.replies);
                inner.batches.push_back(full);
            }
            inner.replies.put_u32(id);
            inner.replies.put_u8(status);
            inner.replies.put_bytes(bytes);
        }
    }

    pub fn collect(&self, replies: &mut Vec<u8>) {
        replies.clear();
        let mut inner = self.0.lock();
        inner.is_wake_pending = false;
        match inner.batches.pop_front() {
            Some(batch) => {
                *replies = batch;
                inner.wake();
            }
            None => std::mem::swap(&mut inner.replies, replies),
        }
    }

    /// After this nothing touches the port's thread or its environment again.
    pub fn detach(&self) {
        self.0.lock().wakers = None;
    }
}

impl ReplySink for ReplyQueue {
    fn deliver(&self, id: u32, answer: Result<f64>) {
        self.post(id, answer.map(f64::to_le_bytes).as_ref().map(|bytes| &bytes[..]));
    }

    fn hand_back(&self, id: u32, ops: &[u8]) {
        self.push(id, HANDED_BACK, ops);
    }

    fn wake(&self) {
        self.0.lock().wake();
    }
}
