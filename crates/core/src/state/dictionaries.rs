//! Tables that a codec shares among a store's values, such as msgpack's field names.
//!
//! A dictionary is named by its content and never changes, so no rollback or race can give a name
//! another meaning. A codec offers one here before it uses it, and the writer stores it in the same
//! commit as the first record that names it. This table only grows: a handle may name a dictionary
//! again after its store was dropped and made anew.

use cairnkv_engine::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::ids::StoreId;
use crate::state::compressor::SharedSlots;
use crate::{Error, Result};

#[derive(Default)]
pub struct Dictionaries {
    known: Mutex<HashMap<StoreId, HashMap<u32, Bytes>>>,
    /// The dictionaries of compression, which no codec sees and which go with their store.
    pub compression: SharedSlots,
}

impl Dictionaries {
    /// Gives `content` its name: its hash, or the next number that other content has not taken.
    pub fn offer(&self, store: StoreId, content: &[u8]) -> u32 {
        let mut known = self.known.lock();
        let known = known.entry(store).or_default();
        let mut name = xxh3_64(content) as u32;
        while name == 0 || **known.entry(name).or_insert_with(|| content.into()) != *content {
            name = name.wrapping_add(1);
        }
        name
    }

    /// Registers a stored dictionary. Each of a store's names has an id of its own.
    pub fn learn(&self, ids: impl IntoIterator<Item = StoreId>, name: u32, content: &[u8]) -> Result<()> {
        let mut known = self.known.lock();
        for id in ids {
            if **known.entry(id).or_default().entry(name).or_insert_with(|| content.into()) != *content {
                return Err(Error::Internal("two dictionaries share a name; open the database again".into()));
            }
        }
        Ok(())
    }

    pub fn find(&self, store: StoreId, name: u32) -> Option<Bytes> {
        self.known.lock().get(&store)?.get(&name).cloned()
    }

    pub fn largest(&self, store: StoreId) -> Option<Bytes> {
        let known = self.known.lock();
        let largest = known.get(&store)?.iter().max_by_key(|(name, content)| (content.len(), **name));
        largest.map(|(_, content)| content.clone())
    }
}
