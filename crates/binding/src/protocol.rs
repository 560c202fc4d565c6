//! What crosses the binding: the numbers of `protocol.json`, a request's header, its fields, and errors.
//!
//! Every request starts with its kind (1 byte), its mode (1), the handle it is about (4) and the id
//! that a later reply would carry (4).

use cairnkv_core::protocol::layout;
pub use cairnkv_core::protocol::{lookup_source, mode, reply_status, request as kind, status, version};
use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_core::{Error, Result, StoreId};
use serde_json::json;

/// Every kind from here up is a read.
pub const FIRST_READ: u8 = kind::GET;

// `dispatch` reads the header field by field, and TypeScript writes it by these offsets.
const _: () = assert!(layout::REPLY_ID_AT == 1 + 1 + 4 && layout::HEADER_BYTES == layout::REPLY_ID_AT + 4);

pub enum Outcome {
    /// The response has been written.
    Answered,
    /// A reply will come through the port's reply queue.
    Pending,
}

#[derive(Clone, Copy)]
pub struct Header {
    pub kind: u8,
    pub handle: u32,
    pub reply_id: u32,
    /// The depth of the savepoint that `handle` names, or 0.
    pub depth: u32,
    /// It runs in the background, where it may take long.
    pub is_deferred: bool,
}

/// Turns a missing field into an error.
#[inline]
pub fn field<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(Error::malformed)
}

pub fn json_field<T: serde::de::DeserializeOwned>(body: &mut Reader<'_>) -> Result<T> {
    field(body.bytes().and_then(|json| serde_json::from_slice(json).ok()))
}

pub fn put_json(out: &mut Vec<u8>, value: &impl serde::Serialize) -> Result<()> {
    serde_json::to_writer(out, value).map_err(|error| Error::Internal(error.to_string()))
}

#[inline]
pub fn store_id(body: &mut Reader<'_>) -> Result<StoreId> {
    field(body.u64()).map(StoreId)
}

/// Writes the JSON that JavaScript makes a `CairnError` from.
#[cold]
pub fn write_error(out: &mut Vec<u8>, error: &Error) {
    let mut fields = json!({ "code": error.code(), "message": error.to_string() });
    if let Some(cause) = std::error::Error::source(error) {
        fields["cause"] = cause.to_string().into();
    }
    if let Some(subject) = error.subject() {
        fields["about"] = json!({ "store": subject.store, "index": subject.index, "key": subject.key });
    }
    if let Error::StoreGone(id) = error {
        fields["about"] = json!({ "storeId": [*id as u32, (id >> 32) as u32] });
    }
    if let Error::Conflict { subject, ticket, pending, .. } = error {
        let pending = pending
            .map(|(id, number)| json!({ "low": id as u32, "high": (id >> 32) as u32, "number": number }));
        fields["conflict"] = json!({ "subject": *subject as u32, "ticket": ticket, "pending": pending });
    }
    if let Error::Stale(Some(store)) = error {
        fields["store"] = (**store).clone();
    }
    out.put(fields.to_string().as_bytes());
}
