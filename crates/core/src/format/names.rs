//! A store's former names, and what is remembered of the names that were dropped.

use serde::{Deserialize, Serialize};

use crate::format::ids::StoreId;
use crate::format::wire::{PutBytes, Reader};

/// Dropped stores are spread over this many rows, by the hash of their names.
pub const DROP_ROWS: u64 = 64;
/// How many drops one of those rows holds.
const DROPS_IN_ROW: usize = 16;
/// How many dropped indexes a store remembers.
const DROPPED_INDEXES: usize = 32;

/// A change to the names in the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs, reason = "the variants say what the fields are")]
pub enum Naming {
    /// Gives a store another name, and keeps the old one as an alias. Yields 1 unless that was done before.
    Rename { from: String, to: String },
    /// Frees a name if it is an alias, and then yields 1. `by` stands for the handle that does so.
    DropAlias { name: String, by: String },
    /// Goes before the op that drops a store, an alias or an index. Yields 0.
    RememberDrop { store: String, index: Option<String>, by: String },
    /// Yields 0.
    ForgetDrop { store: String, index: Option<String> },
}

/// A store, an alias or an index that was dropped, and has not been made again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Dropped {
    pub(crate) name: String,
    /// Stands for the handle that dropped it.
    pub(crate) by: String,
    /// Of an alias: the name that its store had then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) alias_of: Option<String>,
}

/// Drops, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Drops(Vec<Dropped>);

impl Drops {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, name: &str) -> Option<Dropped> {
        self.0.extract_if(.., |dropped| dropped.name == name).last()
    }

    pub fn add_store(&mut self, dropped: Dropped) {
        self.add(dropped, DROPS_IN_ROW);
    }

    pub fn add_index(&mut self, dropped: Dropped) {
        self.add(dropped, DROPPED_INDEXES);
    }

    /// Aliases are forgotten last, since temporary stores, which come in numbers, have none.
    fn add(&mut self, dropped: Dropped, most: usize) {
        self.take(&dropped.name);
        if self.0.len() >= most {
            self.0.remove(self.0.iter().position(|old| old.alias_of.is_none()).unwrap_or(0));
        }
        self.0.push(dropped);
    }
}

/// A store's aliases as its changes carry them, oldest first: for each, its id and its name behind a length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PackedAliases<'a>(pub &'a [u8]);

impl<'a> PackedAliases<'a> {
    pub fn pack<'n>(aliases: impl Iterator<Item = (StoreId, &'n str)>) -> Vec<u8> {
        let mut packed = Vec::new();
        for (id, name) in aliases {
            packed.put_u64(id.0);
            packed.put_bytes(name.as_bytes());
        }
        packed
    }

    #[inline]
    pub fn ids(self) -> impl Iterator<Item = StoreId> + 'a {
        let mut reader = Reader(self.0);
        std::iter::from_fn(move || reader.u64().zip(reader.bytes()).map(|(id, _)| StoreId(id)))
    }
}
