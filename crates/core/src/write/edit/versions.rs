//! Moves a store to a newer version, and follows the upgrade of its records.
//!
//! Invariant: a store's version only rises, and no record is newer than its store. So code that the store
//! admits can read every record in it.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::{Direction, Span};

use super::Editor;
use crate::format::catalog::Store;
use crate::format::ids::StoreId;
use crate::format::index::{Index, IndexDefinition, TO_INDEX};
use crate::format::keyspace;
use crate::format::op::Put;
use crate::format::store_version::{StoreVersion, Versions};
use crate::{Error, Result};

impl Editor<'_> {
    pub(super) fn move_to_version(&mut self, id: StoreId, version: StoreVersion) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        if version <= store.versions.current {
            return Ok(());
        }
        let is_empty = self.view().space_stats(store.space)?.records == 0;
        let oldest = if is_empty { version } else { store.versions.oldest };
        store.versions = Versions { current: version, oldest, upgrade_from: Vec::new() };
        // No code that the store admits from now on could look in these, or keep them up.
        let is_left_behind = |index: &mut Index| {
            let definition = index.shared.last().unwrap_or(&index.definition);
            let name = &index.definition.name;
            // Only code that declares a computed index can tell whether it still holds.
            let is_undecided = definition.on.is_none() && !name.starts_with('$');
            definition.store_version < version && name != TO_INDEX && !is_undecided
        };
        store.indexes.extract_if(.., is_left_behind).for_each(|index| self.retire(index.space));
        store.indexes.iter_mut().for_each(|index| index.settle(version));
        self.save(store)
    }

    /// Notes that `definition` gives the values that the index of this number holds.
    pub(super) fn share_index(
        &mut self,
        id: StoreId,
        number: u32,
        definition: &IndexDefinition,
    ) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        let is_wanted = |index: &&mut Index| {
            index.number == number
                && index.definition.name == definition.name
                && index.definition.store_version != definition.store_version
        };
        let Some(index) = store.indexes.iter_mut().find(is_wanted) else { return Ok(()) };
        index.shared.retain(|shared| shared.store_version != definition.store_version);
        index.shared.extend([definition.clone(), index.definition.clone()]);
        index.shared.sort_by_key(|shared| shared.store_version);
        index.definition = index.shared.remove(0);
        index.settle(store.versions.current);
        self.save(store)
    }

    /// Notes that the records from `start` up to `end` have `version`, if that joins on to what is known.
    pub(super) fn advance_upgrade(
        &mut self,
        id: StoreId,
        version: StoreVersion,
        (start, end): (&[u8], &[u8]),
    ) -> Result<()> {
        let mut store = Store::clone(&*self.store(id)?);
        let Versions { current, oldest, upgrade_from } = &mut store.versions;
        if *current != version || *oldest == version || !(start..end).contains(&&upgrade_from[..]) {
            return Ok(());
        }
        // An import may have put an old record there since the caller read the range.
        let mut has_old = false;
        self.view().without_values().scan(id, Span { start, end }, Direction::Forward, |_, record| {
            has_old = record.store_version < version;
            if has_old { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        if has_old {
            return Ok(());
        }
        match end >= keyspace::WHOLE.end {
            true => (*oldest, *upgrade_from) = (version, Vec::new()),
            false => *upgrade_from = end.into(),
        }
        self.save(store)
    }

    /// For a put whose version is not the store's, as an import makes. Gives the store as it then is.
    #[cold]
    pub(super) fn admit_version(&mut self, store: Arc<Store>, put: &Put<'_>) -> Result<Arc<Store>> {
        let Versions { current, oldest, upgrade_from } = &store.versions;
        if put.store_version > *current {
            return Err(Error::RecordTooNew {
                record: store.show(put.key),
                given: put.store_version.0,
                stored: current.0,
            });
        }
        if put.store_version >= *oldest && put.key >= &upgrade_from[..] {
            return Ok(store);
        }
        let mut noted = Store::clone(&store);
        (noted.versions.oldest, noted.versions.upgrade_from) = (put.store_version.min(*oldest), Vec::new());
        self.save(noted)?;
        self.store(store.id)
    }
}
