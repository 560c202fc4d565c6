//! The ops on the catalog. Each takes the same time on a store of any size, because a store's rows
//! are never removed here: their space is retired, and [`Editor::reclaim`] empties it later.

use std::sync::Arc;

use super::Editor;
use crate::format::catalog::{Catalog, Definition, Kind, Store};
use crate::format::change::Action;
use crate::format::cleared::ClearedRanges;
use crate::format::ids::Position;
use crate::format::index::{IndexDefinition, SUCCESSOR_PREFIX, TO_INDEX};
use crate::format::keyspace::{self, Space};
use crate::format::op::Presence;
use crate::format::space_stats::SpaceStats;
use crate::{Error, Result};

impl Editor<'_> {
    pub(super) fn create(&mut self, definition: &Definition, presence: Presence) -> Result<()> {
        match (self.draft.summary.catalog.find(definition)?, presence) {
            (Some(store), Presence::Forbidden) => Err(store.name_taken(&definition.name)),
            (Some(_), _) => Ok(()),
            (None, Presence::Required) => Err(Error::StoreNotFound { name: definition.name.clone() }),
            (None, _) => {
                self.forget_drop(&definition.name)?;
                let (space, catalog) = (self.new_store_space(), &self.draft.summary.catalog);
                let mut store = Store::new(catalog.with_present_ends(definition), space);
                store.origin =
                    catalog.has_origin(&definition.name).then(|| format!("{}\0{space}", definition.name));
                if definition.kind == Kind::Relation {
                    self.add_index(
                        &mut store,
                        IndexDefinition { name: TO_INDEX.into(), ..Default::default() },
                        true,
                    );
                }
                self.save(store)
            }
        }
    }

    pub(super) fn drop_store(&mut self, name: &str) -> Result<bool> {
        let Some(store) = self.draft.summary.catalog.named(name).cloned() else { return Ok(false) };
        if store.definition.name != name {
            return self.drop_alias(&store, name).map(|()| true);
        }
        self.retire_all(&store, Action::Drop)?;
        self.remove_entry(&store);
        Ok(true)
    }

    /// Removes the rows that are keyed by the store's id.
    pub(super) fn remove_entry(&mut self, store: &Store) {
        // Logged changes need their dictionaries until they are trimmed.
        if self.draft.summary.meta.log_keep_ms == 0 {
            store
                .dictionaries
                .iter()
                .for_each(|name| self.draft.remove(&keyspace::dictionary(store.id, *name)));
        }
        self.remove_compression_dictionaries(&mut store.clone(), 0);
        self.draft.remove(&keyspace::store(store.id));
        self.catalog_mut().remove(store.id);
    }

    pub(super) fn clear_store(&mut self, store: &Arc<Store>) -> Result<()> {
        let mut cleared = Store::clone(store);
        // They hold pieces of the values that they were trained on.
        self.remove_compression_dictionaries(&mut cleared, 0);
        if self.view().space_stats(store.space).is_ok_and(|space_stats| space_stats.records == 0) {
            return if store.compression.dictionaries.is_empty() { Ok(()) } else { self.save(cleared) };
        }
        self.retire_all(store, Action::Clear)?;
        (cleared.space, cleared.cleared) = (self.new_store_space(), ClearedRanges::default());
        for index in &mut cleared.indexes {
            index.space = self.new_space();
            // A successor stays unfinished, because only its builder may swap it in.
            index.build_from.take_if(|_| !index.definition.name.starts_with(SUCCESSOR_PREFIX));
        }
        self.save(cleared)
    }

    /// Retires a store's spaces, and clears every relation that has an end in it.
    fn retire_all(&mut self, store: &Arc<Store>, action: Action) -> Result<()> {
        for relation in self.draft.summary.catalog.relations_on(&store.definition.name) {
            self.clear_store(&relation)?;
        }
        self.note_store(store, action);
        self.draft.summary.space_stats.retain(|(of, _)| *of != store.space);
        self.draft.remove(&keyspace::space_stats(store.space));
        self.retire(store.space);
        store.indexes.iter().for_each(|index| self.retire(index.space));
        store.cleared.spaces().into_iter().for_each(|space| self.retire(space));
        Ok(())
    }

    /// The number that records store for the dictionary `name`. A dictionary that is new to the store is saved.
    pub(super) fn dictionary_number(&mut self, store: &Store, name: u32) -> Result<u32> {
        if name == 0 {
            return Ok(0);
        }
        if let Some(at) = store.dictionaries.iter().rposition(|known| *known == name) {
            return Ok(at as u32 + 1);
        }
        // A codec offers it under the name that its handle has, and the others must find it under theirs.
        let dictionaries = &self.context.dictionaries;
        let content = store.ids().find_map(|id| dictionaries.find(id, name)).ok_or_else(Error::malformed)?;
        dictionaries.learn(store.ids(), name, &content)?;
        self.put_internal(&keyspace::dictionary(store.id, name), &content);
        let mut store = store.clone();
        store.dictionaries.push(name);
        let number = store.dictionaries.len() as u32;
        self.save(store).map(|()| number)
    }

    pub fn keep_changes(&mut self, milliseconds: u64) -> Result<()> {
        if milliseconds == 0 && self.context.is_shared() {
            let reason = "processes that share a database hear of each other's writes through the change log";
            return Err(Error::InvalidOption(format!(
                "{reason}, so it cannot be turned off; give it a short keepMs"
            )));
        }
        let meta = &mut self.draft.summary.meta;
        if meta.log_keep_ms == milliseconds {
            return Ok(());
        }
        if meta.log_keep_ms == 0 {
            // Nothing was logged before this commit, so no reader can resume from an earlier position.
            meta.log_floor = Position::end_of(meta.sequence);
        }
        meta.log_keep_ms = milliseconds;
        // A commit must write a row to get a sequence number. `Draft::into_batch` fills in this row's value.
        self.put_internal(keyspace::META, &[]);
        Ok(())
    }

    pub(super) fn new_space(&mut self) -> Space {
        self.draft.summary.meta.next_space += 1;
        self.draft.summary.meta.next_space - 1
    }

    fn new_store_space(&mut self) -> Space {
        let space = self.new_space();
        self.draft.set_space_stats(
            space,
            SpaceStats { resized: self.version, changed: self.version, ..SpaceStats::default() },
        );
        space
    }

    pub(super) fn retire(&mut self, space: Space) {
        self.put_internal(&keyspace::retired(space), &[]);
    }

    pub(super) fn save(&mut self, store: Store) -> Result<()> {
        let json = serde_json::to_vec(&store).map_err(|error| Error::Internal(error.to_string()))?;
        self.put_internal(&keyspace::store(store.id), &json);
        self.catalog_mut().insert(store);
        Ok(())
    }

    fn catalog_mut(&mut self) -> &mut Catalog {
        self.draft.summary.meta.catalog_changed = self.version;
        Arc::make_mut(&mut self.draft.summary.catalog)
    }
}
