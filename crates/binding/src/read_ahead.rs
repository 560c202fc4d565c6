//! Fetches a long scan's next batch on another thread, while JavaScript decodes the one before.
//!
//! It only remembers an answer. A snapshot gives the same one whenever it is asked, so a request
//! that finds none here, or another's, simply runs.

use cairnkv_core::wire::Reader;
use cairnkv_core::{Transaction, catch_panic};

use crate::reads;

#[derive(Default)]
pub struct ReadAhead {
    /// The body of the scan request that is expected next.
    request: Option<Vec<u8>>,
    response: Option<Vec<u8>>,
}

impl ReadAhead {
    pub fn expect(&mut self, request: &[u8]) {
        *self = Self { request: Some(request.to_vec()), response: None };
    }

    /// A failure is left for the real request to meet.
    pub fn fetch(&mut self, snapshot: &mut Transaction) {
        let (Some(request), None) = (&self.request, &self.response) else { return };
        let mut out = Vec::with_capacity(2 * reads::BATCH_BYTES);
        let fetched =
            catch_panic(|| snapshot.read(|view| reads::run(reads::SCAN, view, Reader(request), &mut out)));
        self.response = matches!(fetched, Ok(None)).then_some(out);
    }

    /// The response to `request`, if it has been fetched. Nothing is expected afterwards.
    pub fn take(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        let Self { request: expected, response } = std::mem::take(self);
        response.filter(|_| expected.as_deref() == Some(request))
    }
}
