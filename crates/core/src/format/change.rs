//! What a commit changed, in the layout that watchers and readers of the change log receive.

use cairnkv_engine::Bytes;

use crate::format::catalog::{Definition, Store};
use crate::format::ids::{Position, StoreId};
use crate::format::names::PackedAliases;
use crate::format::record::Record;
use crate::format::wire::{PutBytes, Reader};
use crate::protocol::{change_action, kind_flag};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Action {
    Insert = change_action::INSERT,
    Update = change_action::UPDATE,
    Delete = change_action::DELETE,
    Expire = change_action::EXPIRE,
    Clear = change_action::CLEAR,
    Drop = change_action::DROP,
    /// The store's last alias is the name that it had.
    Rename = change_action::RENAME,
    /// The change has only the alias that is dropped.
    Unalias = change_action::UNALIAS,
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
    pub aliases: PackedAliases<'a>,
}

impl<'a> StoreLabel<'a> {
    pub fn of(store: &'a Store) -> Self {
        let Definition { kind, name, codec, .. } = &store.definition;
        let aliases = store.packed_aliases();
        Self { id: store.id, kind: *kind as u8, name: name.as_bytes(), codec: codec.as_bytes(), aliases }
    }

    /// The ids that watchers may know the store by.
    #[inline]
    pub fn ids(&self) -> impl Iterator<Item = StoreId> + 'a {
        std::iter::once(self.id).chain(self.aliases.ids())
    }

    /// Its kind, with the bit that says whether aliases follow.
    #[inline]
    pub fn flagged_kind(&self) -> u8 {
        if self.aliases.0.is_empty() { self.kind } else { self.kind | kind_flag::HAS_ALIASES }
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
    /// The id that a drop or a rename leaves behind. Its dictionaries stay for as long as this change is logged.
    #[inline]
    pub fn vacated_id(&self) -> Option<StoreId> {
        match self.action {
            change_action::DROP => Some(self.store.id),
            change_action::RENAME => self.store.aliases.ids().last(),
            _ => None,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_time(self.time);
        out.put_u64(self.store.id.0);
        out.put_bytes(self.key);
        out.put(&[self.action, self.store.flagged_kind()]);
        if !self.store.aliases.0.is_empty() {
            out.put_bytes(self.store.aliases.0);
        }
        out.put_bytes(self.store.name);
        out.put_bytes(self.store.codec);
        let records = || self.records.iter().flatten();
        for record in records() {
            out.put_bytes(record.value);
            record.encode_change_details(out);
        }
        // They come last and may be left out, because the change log of format 1 holds this layout without them.
        if records().any(|record| !record.store_version.is_first()) {
            records().for_each(|record| out.put_u32(record.store_version.0.into()));
        }
    }
}

/// The fields of a change that the core itself needs.
pub struct ChangeHeader<'a> {
    pub store: StoreId,
    /// Empty when the change is to the whole store.
    pub key: &'a [u8],
    pub is_drop: bool,
    action: u8,
    aliases: PackedAliases<'a>,
}

impl<'a> ChangeHeader<'a> {
    pub fn of(change: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(change);
        let (_, store, key) = (reader.time()?, StoreId(reader.u64()?), reader.bytes()?);
        let (action, kind) = (reader.u8()?, reader.u8()?);
        let aliases = PackedAliases(if kind & kind_flag::HAS_ALIASES == 0 { &[] } else { reader.bytes()? });
        Some(Self { store, key, is_drop: action == Action::Drop as u8, action, aliases })
    }

    /// The ids whose watchers hear of it. A rename changes nothing for them, and a dropped alias only for its own.
    #[inline]
    pub fn audience(&self) -> impl Iterator<Item = StoreId> + 'a {
        let ids = std::iter::once(self.store).chain(self.aliases.ids());
        ids.skip(match self.action {
            change_action::RENAME => usize::MAX,
            change_action::UNALIAS => 1,
            _ => 0,
        })
    }
}
