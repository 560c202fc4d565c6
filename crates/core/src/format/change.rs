//! What a commit changed, in the layout that watchers and readers of the change log receive.

use cairnkv_engine::Bytes;

use crate::format::catalog::{Definition, Store};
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

/// What a change says of its store, which may be gone by the time the change is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoreLabel<'a> {
    pub id: StoreId,
    pub kind: u8,
    pub name: &'a [u8],
    pub codec: &'a [u8],
}

impl<'a> StoreLabel<'a> {
    pub fn of(store: &'a Store) -> Self {
        let Definition { kind, name, codec, .. } = &store.definition;
        Self { id: store.id, kind: *kind as u8, name: name.as_bytes(), codec: codec.as_bytes() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change<'a> {
    pub time: u64,
    pub store: StoreLabel<'a>,
    /// Empty when the change is to the whole store.
    pub key: &'a [u8],
    /// An [`Action`].
    pub action: u8,
    /// The value and then the previous value, as far as `action` has them, with their dictionaries' names.
    pub records: [Option<Record<'a>>; 2],
}

impl Change<'_> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_time(self.time);
        out.put_u64(self.store.id.0);
        out.put_bytes(self.key);
        out.put(&[self.action, self.store.kind]);
        out.put_bytes(self.store.name);
        out.put_bytes(self.store.codec);
        self.records.iter().flatten().for_each(|record| record.encode(out));
    }
}

/// The fields of a change that the core itself needs.
pub struct ChangeHeader<'a> {
    pub store: StoreId,
    /// Empty when the change is to the whole store.
    pub key: &'a [u8],
    pub is_drop: bool,
}

impl<'a> ChangeHeader<'a> {
    pub fn of(change: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(change);
        let (_, store, key) = (reader.time()?, StoreId(reader.u64()?), reader.bytes()?);
        Some(Self { store, key, is_drop: reader.u8()? == Action::Drop as u8 })
    }
}
