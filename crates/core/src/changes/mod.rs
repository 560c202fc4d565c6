//! What a commit changed, in the one layout that the change log stores and watchers receive.

mod watchers;

use cairnkv_engine::Bytes;

pub use self::watchers::{Interest, Watcher, Watchers};
use crate::catalog::{Store, StoreId};
use crate::record::Record;
use crate::wire::{Reader, Writer};

/// A place in the order of all changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The commit.
    pub sequence: u64,
    /// Which of its changes.
    pub ordinal: u32,
}

impl Position {
    /// After every change of commit `sequence`.
    pub const fn end_of(sequence: u64) -> Self {
        Self { sequence, ordinal: u32::MAX }
    }

    /// Big-endian, so that the bytes sort as positions do.
    pub fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[8..].copy_from_slice(&self.ordinal.to_be_bytes());
        bytes
    }

    /// The inverse of [`Position::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (sequence, ordinal) = bytes.split_first_chunk()?;
        Some(Self {
            sequence: u64::from_be_bytes(*sequence),
            ordinal: u32::from_be_bytes(ordinal.try_into().ok()?),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Insert = 0,
    Update = 1,
    Delete = 2,
    Expire = 3,
    Clear = 4,
    Drop = 5,
}

/// An encoded change and its position.
pub type Change = (Position, Bytes);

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
        store.present(record).encode(&mut change);
    }
    change.into()
}

/// The fields of a change that the core itself needs.
pub struct Heading<'a> {
    pub time: u64,
    pub store: StoreId,
    /// Empty when the change is to the whole store.
    pub key: &'a [u8],
    pub is_drop: bool,
}

impl<'a> Heading<'a> {
    pub fn of(change: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(change);
        let (time, store, key) = (reader.time()?, StoreId(reader.u64()?), reader.bytes()?);
        Some(Self { time, store, key, is_drop: reader.u8()? == Action::Drop as u8 })
    }
}
