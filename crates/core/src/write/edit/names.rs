//! Renames stores, drops their aliases, and remembers what was dropped.
//!
//! An id is the hash of a name, so a rename moves the few rows that are keyed by id. Records are keyed by space, and stay.

use std::sync::Arc;

use super::Editor;
use crate::format::catalog::Store;
use crate::format::change::Action;
use crate::format::keyspace;
use crate::format::names::{Dropped, Drops, Naming};
use crate::{Error, Result, limits};

impl Editor<'_> {
    pub(super) fn apply_naming(&mut self, naming: &Naming) -> Result<bool> {
        match naming {
            Naming::Rename { from, to } => return self.rename(from, to),
            Naming::DropAlias { name, by } => {
                let Some(store) = self.named(name).filter(|store| store.definition.name != *name) else {
                    return Ok(false);
                };
                self.remember_drop(name, by)?;
                return self.drop_alias(&store, name).map(|()| true);
            }
            Naming::RememberDrop { store, index: None, by } => self.remember_drop(store, by)?,
            Naming::RememberDrop { store, index: Some(index), by } => {
                if let Some(store) = self.named(store).filter(|store| store.index(index).is_ok()) {
                    let mut store = Store::clone(&store);
                    let dropped = Dropped { name: index.clone(), by: by.clone(), alias_of: None };
                    store.dropped_indexes.add_index(dropped);
                    self.save(store)?;
                }
            }
            Naming::ForgetDrop { store, index: None } => self.forget_drop(store)?,
            Naming::ForgetDrop { store, index: Some(index) } => {
                if let Some(mut store) = self.named(store).as_deref().cloned()
                    && store.dropped_indexes.take(index).is_some()
                {
                    self.save(store)?;
                }
            }
        }
        Ok(false)
    }

    fn named(&self, name: &str) -> Option<Arc<Store>> {
        self.draft.summary.catalog.named(name).cloned()
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<bool> {
        let holder = self.named(to);
        let Some(store) = self.named(from) else {
            // A step that renames and then drops the alias may run again.
            let renamed = self.view().find_drop(from)?.and_then(|dropped| self.named(&dropped.alias_of?));
            return match renamed.zip(holder) {
                Some((renamed, holder)) if renamed.id == holder.id => Ok(false),
                _ => Err(Error::NothingToRename { name: from.into() }),
            };
        };
        match holder {
            Some(holder) if holder.id != store.id => return Err(holder.name_taken(to)),
            // Only a rename from the present name goes back to an alias. Any other is an earlier step, repeated.
            Some(_) if from == to || from != store.definition.name => return Ok(false),
            None if store.aliases.len() >= limits::ALIASES => {
                let (name, most) = (&store.definition.name, limits::ALIASES);
                return Err(Error::InvalidOption(format!(
                    "{name:?} has {most} aliases already; drop one first"
                )));
            }
            _ => {}
        }
        self.move_store(&store, to)?;
        self.move_ends(&store.definition.name, to)?;
        self.forget_drop(to).map(|()| true)
    }

    fn move_store(&mut self, store: &Store, to: &str) -> Result<()> {
        let mut moved = store.clone();
        let from = std::mem::replace(&mut moved.definition.name, to.into());
        moved.id = moved.definition.id();
        moved.origin.get_or_insert_with(|| from.clone());
        moved.aliases.retain(|alias| alias != to);
        moved.aliases.push(from);
        for &name in &store.dictionaries {
            let content = self.context.dictionaries.find(store.id, name).ok_or_else(Error::malformed)?;
            self.context.dictionaries.learn([moved.id], name, &content)?;
            self.put_internal(&keyspace::dictionary(moved.id, name), &content);
        }
        for dictionary in &store.compression.dictionaries {
            let prepared = self.view().prepared(store, dictionary)?;
            self.put_internal(
                &keyspace::compression_dictionary(moved.id, dictionary.number),
                prepared.content(),
            );
        }
        self.remove_entry(store);
        let id = moved.id;
        self.save(moved)?;
        self.note_rename(&self.store(id)?);
        Ok(())
    }

    /// A relation always names its ends by their present names.
    fn move_ends(&mut self, from: &str, to: &str) -> Result<()> {
        for relation in self.draft.summary.catalog.relations_on(from) {
            let mut relation = Store::clone(&relation);
            relation
                .definition
                .ends_mut()
                .filter(|end| end.store == from)
                .for_each(|end| end.store = to.into());
            self.save(relation)?;
        }
        Ok(())
    }

    pub(super) fn drop_alias(&mut self, store: &Store, name: &str) -> Result<()> {
        // The change names the store, and has this alias as its only one.
        let mut label = store.clone();
        label.aliases.retain(|alias| alias == name);
        label.identify();
        self.note_store(&Arc::new(label), Action::Unalias);
        let mut store = store.clone();
        store.aliases.retain(|alias| alias != name);
        self.save(store)
    }

    /// A store's aliases go with it.
    fn remember_drop(&mut self, name: &str, by: &str) -> Result<()> {
        let Some(store) = self.named(name) else { return Ok(()) };
        let alias_of = Some(store.definition.name.clone()).filter(|own| own != name);
        for name in store.names().filter(|each| alias_of.is_none() || *each == name) {
            let row = keyspace::drops(name);
            let mut drops = self.view().drops_in(&row)?;
            drops.add_store(Dropped { name: name.into(), by: by.into(), alias_of: alias_of.clone() });
            self.save_drops(&row, &drops)?;
        }
        Ok(())
    }

    pub(super) fn forget_drop(&mut self, name: &str) -> Result<()> {
        let row = keyspace::drops(name);
        let mut drops = self.view().drops_in(&row)?;
        if drops.take(name).is_some() { self.save_drops(&row, &drops) } else { Ok(()) }
    }

    fn save_drops(&mut self, row: &[u8], drops: &Drops) -> Result<()> {
        if drops.is_empty() {
            self.draft.remove(row);
        } else {
            let json = serde_json::to_vec(drops).map_err(|error| Error::Internal(error.to_string()))?;
            self.put_internal(row, &json);
        }
        Ok(())
    }
}
