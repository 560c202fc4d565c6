//! Keeps every edge between records that exist.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Editor;
use super::records::{OldRecord, ROWS_AT_ONCE};
use crate::error::Subject;
use crate::format::catalog::Store;
use crate::format::change::Action;
use crate::format::keyspace::{self, Bounds};
use crate::format::record::damaged;
use crate::format::{edge, key_text};
use crate::read::view::rows_of_edges;
use crate::{Error, Result};

impl Editor<'_> {
    /// Removes the ends of `edge` that have expired, along with their edges. Returns the first missing end.
    pub(super) fn remove_expired_ends(
        &mut self,
        relation: &Store,
        edge: &[u8],
    ) -> Result<Option<Box<Subject>>> {
        let view = self.view();
        let ends =
            view.end_records(relation, edge).map(|(name, store, key)| (name.to_owned(), store.cloned(), key));
        let ends: SmallVec<[_; 2]> = ends.collect();
        let mut missing = None;
        for (name, store, key) in ends {
            if store.map(|store| self.load_live(&store, &key)).transpose()?.flatten().is_none() {
                let text = format!("key {} in {name:?}", key_text::key(&key));
                missing.get_or_insert(Subject::in_store(&name, text).with_key(&key));
            }
        }
        Ok(missing)
    }

    pub(super) fn check_ends(&mut self, relation: &Store, edge: &[u8]) -> Result<()> {
        if edge::split(edge).is_none() {
            return Err(Error::NotAnEdge { record: relation.show(edge) });
        }
        self.remove_expired_ends(relation, edge)?.map_or(Ok(()), |record| Err(Error::NotFound { record }))
    }

    /// Removes the edges of the record `key`: all of them, or one step's worth. Says whether more may be left.
    pub(super) fn remove_edges_of(&mut self, store: &Store, key: &[u8], all: bool) -> Result<bool> {
        let mut unfinished = false;
        for relation in self.draft.summary.catalog.relations_on(&store.definition.name) {
            for (bounds, key_at) in rows_of_edges(&relation, store, key)?.into_iter().flatten() {
                unfinished |= self.remove_edges(&relation, bounds, key_at, all)?;
            }
        }
        Ok(unfinished)
    }

    /// Removes the edges whose keys stand at `key_at` in the rows of `bounds`.
    fn remove_edges(
        &mut self,
        relation: &Arc<Store>,
        mut bounds: Bounds,
        key_at: usize,
        all: bool,
    ) -> Result<bool> {
        loop {
            let rows = self.collect_rows(bounds.span(), |_, _| Ok(()))?;
            for (found, ()) in &rows {
                let edge = found.get(key_at..).ok_or_else(|| damaged(found))?;
                let row = keyspace::row(relation.space, edge);
                let old =
                    self.view().peek(&row, |record| OldRecord::from(record))?.ok_or_else(|| damaged(&row))?;
                self.remove(relation, edge, old, Action::Delete)?;
            }
            match rows.get(ROWS_AT_ONCE - 1) {
                Some((last, ())) if all => bounds.start = keyspace::after(last),
                last => return Ok(last.is_some()),
            }
        }
    }
}
