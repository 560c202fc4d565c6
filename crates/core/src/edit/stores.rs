//! The ops on the catalog. Each takes the same time on a store of any size, because a store's rows
//! are never removed here: their space is retired, and [`Editor::reclaim`] empties it later.

use std::sync::Arc;

use super::Editor;
use crate::catalog::{Catalog, Definition, Store};
use crate::keyspace::{self, Space};
use crate::op::Presence;
use crate::tally::Tally;
use crate::{Error, Result};

impl Editor<'_> {
    pub(super) fn create(&mut self, definition: &Definition, presence: Presence) -> Result<()> {
        let name = || definition.name.clone();
        match (self.draft.summary.catalog.find(definition)?, presence) {
            (Some(_), Presence::Forbidden) => Err(Error::StoreExists { name: name(), kind: definition.kind }),
            (Some(_), _) => Ok(()),
            (None, Presence::Required) => Err(Error::StoreNotFound { name: name() }),
            (None, _) => {
                let space = self.new_store_space();
                self.save(Store { definition: definition.clone(), space, dictionaries: Vec::new() })
            }
        }
    }

    pub(super) fn drop_store(&mut self, name: &str) -> bool {
        let Some(store) = self.draft.summary.catalog.named(name).cloned() else { return false };
        let id = store.definition.id();
        self.retire(store.space);
        for &name in &store.dictionaries {
            self.draft.remove(&keyspace::dictionary(id, name));
        }
        self.draft.remove(&keyspace::store(id));
        self.catalog_mut().remove(id);
        true
    }

    pub(super) fn clear_store(&mut self, store: &Store) -> Result<()> {
        if self.view().tally(store.space).is_ok_and(|tally| tally.records == 0) {
            return Ok(());
        }
        self.retire(store.space);
        let space = self.new_store_space();
        self.save(Store { space, ..store.clone() })
    }

    /// The number that records know a dictionary by. One that is new to the store is stored now.
    pub(super) fn dictionary_number(&mut self, store: &Store, name: u32) -> Result<u32> {
        if name == 0 {
            return Ok(0);
        }
        if let Some(at) = store.dictionaries.iter().rposition(|known| *known == name) {
            return Ok(at as u32 + 1);
        }
        let id = store.definition.id();
        let content = self.shared.dictionaries.find(id, name).ok_or_else(Error::malformed)?;
        self.put_internal(&keyspace::dictionary(id, name), &content);
        let mut store = store.clone();
        store.dictionaries.push(name);
        let number = store.dictionaries.len() as u32;
        self.save(store).map(|()| number)
    }

    fn new_store_space(&mut self) -> Space {
        let space = self.draft.summary.meta.next_space;
        self.draft.summary.meta.next_space += 1;
        self.draft
            .set_tally(space, Tally { resized: self.version, changed: self.version, ..Tally::default() });
        space
    }

    fn retire(&mut self, space: Space) {
        self.draft.summary.tallies.retain(|(of, _)| *of != space);
        self.draft.remove(&keyspace::tally(space));
        self.put_internal(&keyspace::retired(space), &[]);
    }

    fn save(&mut self, store: Store) -> Result<()> {
        let json = serde_json::to_vec(&store).map_err(|error| Error::Internal(error.to_string()))?;
        self.put_internal(&keyspace::store(store.definition.id()), &json);
        self.catalog_mut().insert(store);
        Ok(())
    }

    fn catalog_mut(&mut self) -> &mut Catalog {
        self.draft.summary.meta.catalog_changed = self.version;
        Arc::make_mut(&mut self.draft.summary.catalog)
    }
}
