//! What a commit changed, in the one layout that the change log stores and watchers receive.

use cairnkv_engine::Bytes;

use crate::format::catalog::Store;
use crate::format::ids::{Position, StoreId};
use crate::format::record::Record;
use crate::format::wire::{PutBytes, Reader};
use crate::protocol::change_action;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Action {
    Insert = change_action::INSERT,
    Update = change_action::UPDATE,
    Delete = change_action::DELETE,
    Expire = change_action::EXPIRE,
    Clear = change_action::CLEAR,
    Drop = change_action::DROP,
}

/// An encoded change and its position.
pub type ChangeEntry = (Position, Bytes);

/// `records` are the value and then the previous value, as far as `action` has them.
pub fn encode(
    now: u64,
    action: Action,
    store: &Store,
    key: &[u8],
    records: [Option<Record<'_>>; 2],
) -> Bytes {
    let definition = &store.definition;
    let mut change = Vec::with_capacity(256);
    change.put_time(now);
    change.put_u64(store.id.0);
    change.put_bytes(key);
    change.put(&[action as u8, definition.kind as u8]);
    change.put_bytes(definition.name.as_bytes());
    change.put_bytes(definition.codec.as_bytes());
    for record in records.into_iter().flatten() {
        store.with_dictionary_name(record).encode(&mut change);
    }
    change.into()
}

/// The fields of a change that the core itself needs.
pub struct ChangeHeader<'a> {
    pub time: u64,
    pub store: StoreId,
    /// Empty when the change is to the whole store.
    pub key: &'a [u8],
    pub is_drop: bool,
}

impl<'a> ChangeHeader<'a> {
    pub fn of(change: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(change);
        let (time, store, key) = (reader.time()?, StoreId(reader.u64()?), reader.bytes()?);
        Some(Self { time, store, key, is_drop: reader.u8()? == Action::Drop as u8 })
    }
}
