//! Carries replies from any thread to a port's JavaScript.
//!
//! A reply is its request's id (4 bytes), its status (1), and its bytes behind a length (4).

use cairnkv_core::wire::Writer;
use cairnkv_core::{Error, ReplySink, Result};
use napi::Status;
use napi::threadsafe_function::{ThreadsafeFunction, ThreadsafeFunctionCallMode};
use parking_lot::Mutex;

use crate::protocol::reply_status::{FAILED, HANDED_BACK, SUCCEEDED};
use crate::protocol::write_error;

/// Weak: JavaScript keeps its own loop alive while it waits for a reply.
pub type Doorbell = ThreadsafeFunction<(), (), (), Status, false, true>;

pub struct Mailbox(Mutex<Inner>);

struct Inner {
    /// Rung only under the lock, so that `detach` cannot return in the middle of a ring.
    ///
    /// They take turns. Node answers one that is rung during its own callback at once, up to a thousand
    /// times, so with a single one busy writers would keep timers and I/O from running.
    doorbells: Option<[Doorbell; 2]>,
    rings: usize,
    rung: bool,
    replies: Vec<u8>,
}

impl Mailbox {
    pub fn new(doorbells: [Doorbell; 2]) -> Self {
        Self(Mutex::new(Inner { doorbells: Some(doorbells), rings: 0, rung: false, replies: Vec::new() }))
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
        if inner.doorbells.is_some() {
            inner.replies.put_u32(id);
            inner.replies.put_u8(status);
            inner.replies.put_bytes(bytes);
        }
    }

    pub fn collect(&self, replies: &mut Vec<u8>) {
        replies.clear();
        let mut inner = self.0.lock();
        inner.rung = false;
        std::mem::swap(&mut inner.replies, replies);
    }

    /// After this nothing touches the port's thread or its environment again.
    pub fn detach(&self) {
        self.0.lock().doorbells = None;
    }
}

impl ReplySink for Mailbox {
    fn deliver(&self, id: u32, answer: Result<f64>) {
        self.post(id, answer.map(f64::to_le_bytes).as_ref().map(|bytes| &bytes[..]));
    }

    fn hand_back(&self, id: u32, ops: &[u8]) {
        self.push(id, HANDED_BACK, ops);
    }

    fn wake(&self) {
        let inner = &mut *self.0.lock();
        if !std::mem::replace(&mut inner.rung, true)
            && let Some(doorbells) = &inner.doorbells
        {
            inner.rings = inner.rings.wrapping_add(1);
            doorbells[inner.rings % 2].call((), ThreadsafeFunctionCallMode::NonBlocking);
        }
    }
}
