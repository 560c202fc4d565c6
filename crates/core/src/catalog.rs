//! Which stores exist, and where their records are.

use std::fmt;
use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::keyspace::Space;
use crate::record::Record;
use crate::{Error, Result, key_text};

/// What a name in the catalog stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Kind {
    /// Records of any codec.
    Store = 0,
    /// Numbers that the writer adds to.
    Counters = 1,
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Store => "a store",
            Self::Counters => "counters",
        })
    }
}

/// What is fixed about a store for as long as it exists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    /// Unique among stores of every kind.
    pub name: String,
    /// What it holds.
    pub kind: Kind,
    /// The name of the codec that its values are written in.
    pub codec: String,
}

/// The hash of a [`Definition`].
///
/// Every thread and process works out the same id without asking, even for a store that is not
/// committed yet, and a handle can never reach a later store of that name in another codec.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StoreId(pub u64);

impl Definition {
    /// The id that ops and reads name this store by.
    pub fn id(&self) -> StoreId {
        let len = (self.name.len() as u32).to_le_bytes();
        let parts = [&[self.kind as u8], &len[..], self.name.as_bytes(), self.codec.as_bytes()];
        StoreId(xxh3_64(&parts.concat()))
    }
}

/// One entry of the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Store {
    /// Its name, kind and codec.
    #[serde(flatten)]
    pub definition: Definition,
    pub(crate) space: Space,
    /// The names of the dictionaries stored for it. The list only grows.
    pub(crate) dictionaries: Vec<u32>,
}

impl Store {
    /// One of its stored records as a reader needs it: with the name of its dictionary.
    #[inline]
    pub(crate) fn present<'a>(&self, record: Record<'a>) -> Record<'a> {
        // A number that is not in the list becomes no dictionary, which the codec then reports.
        let name = self.dictionaries.get((record.dictionary as usize).wrapping_sub(1));
        Record { dictionary: name.copied().unwrap_or(0), ..record }
    }

    /// Names one of its records in a message.
    pub(crate) fn show(&self, key: &[u8]) -> String {
        format!("key {} in {:?}", key_text::key(key), self.definition.name)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    by_id: HashMap<StoreId, Arc<Store>>,
    by_name: HashMap<String, StoreId>,
    by_space: HashMap<Space, StoreId>,
}

impl Catalog {
    #[inline]
    pub fn get(&self, id: StoreId) -> Option<&Arc<Store>> {
        self.by_id.get(&id)
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Store>> {
        self.get(*self.by_name.get(name)?)
    }

    pub fn in_space(&self, space: Space) -> Option<&Arc<Store>> {
        self.get(*self.by_space.get(&space)?)
    }

    /// Every store, by name.
    pub fn sorted(&self) -> Vec<&Arc<Store>> {
        let mut stores: Vec<_> = self.by_id.values().collect();
        stores.sort_by(|a, b| a.definition.name.cmp(&b.definition.name));
        stores
    }

    pub fn has_same_stores(&self, other: &Self) -> bool {
        self.by_name == other.by_name
    }

    /// The store that `wanted` defines. It is an error when its name means something else.
    pub fn find(&self, wanted: &Definition) -> Result<Option<&Arc<Store>>> {
        let Some(store) = self.named(&wanted.name).or_else(|| self.get(wanted.id())) else {
            return Ok(None);
        };
        let Definition { name, kind, codec } = store.definition.clone();
        if name != wanted.name || kind != wanted.kind {
            return Err(Error::StoreExists { name, kind });
        }
        if codec != wanted.codec {
            return Err(Error::CodecMismatch { name, stored: codec, given: wanted.codec.clone() });
        }
        Ok(Some(store))
    }

    pub fn insert(&mut self, store: Store) {
        let id = store.definition.id();
        self.remove(id);
        self.by_name.insert(store.definition.name.clone(), id);
        self.by_space.insert(store.space, id);
        self.by_id.insert(id, Arc::new(store));
    }

    pub fn remove(&mut self, id: StoreId) {
        if let Some(store) = self.by_id.remove(&id) {
            self.by_name.remove(&store.definition.name);
            self.by_space.remove(&store.space);
        }
    }
}
