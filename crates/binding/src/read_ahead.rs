//! Fetches a long scan's next batch on another thread, while JavaScript decodes the one before.
//!
//! This is only a cache. A snapshot always gives the same response to the same request, so a request
//! that misses simply runs.

use cairnkv_core::wire::Reader;
use cairnkv_core::{Transaction, catch_panic};

use crate::protocol::kind;
use crate::reads;

#[derive(Default)]
pub struct ReadAhead {
    /// The body of the scan request that is expected next.
    request: Option<Vec<u8>>,
    is_fetched: bool,
    response: Vec<u8>,
}

impl ReadAhead {
    pub fn schedule(&mut self, request: &[u8]) {
        (self.request, self.is_fetched) = (Some(request.to_vec()), false);
    }

    /// Ignores a failure, which the real request then reports.
    pub fn fetch(&mut self, snapshot: &mut Transaction) {
        let (Some(request), false) = (&self.request, self.is_fetched) else { return };
        let out = &mut self.response;
        out.clear();
        let fetched =
            catch_panic(|| snapshot.read(|view| reads::run(kind::SCAN, view, Reader(request), out)));
        self.is_fetched = matches!(fetched, Ok(None));
    }

    /// Moves the response to `request` into `out` and returns true, if it was fetched. Either way, clears the request.
    pub fn answer(&mut self, request: &[u8], out: &mut Vec<u8>) -> bool {
        let is_ready = self.request.take().as_deref() == Some(request) && self.is_fetched;
        if is_ready {
            std::mem::swap(out, &mut self.response);
        }
        is_ready
    }
}
