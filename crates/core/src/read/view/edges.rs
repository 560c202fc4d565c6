//! Hides the edges of records that have expired and that the sweeper has not reached yet.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::View;
use crate::Result;
use crate::format::catalog::{Kind, Store};
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::{Record, damaged};
use crate::format::{edge, index};

/// The store and key of the record at one end of an edge. The store may have been dropped.
pub(crate) type EndRecord<'a> = (&'a str, Option<&'a Arc<Store>>, Key);

impl<'a> View<'a> {
    /// Returns `store` if it is a relation whose edges may end at expired records, and so may have to be hidden.
    #[inline]
    pub(crate) fn may_have_expired_ends<'s>(&self, store: &'s Store) -> Result<Option<&'s Store>> {
        if store.definition.kind != Kind::Relation {
            return Ok(None);
        }
        let mut ends_expire = false;
        for end in store.definition.ends().into_iter().flatten() {
            if let Some(records) = self.catalog().named(&end.store) {
                ends_expire |= self.space_stats(records.space)?.expiring > 0;
            }
        }
        let mut any_due = false;
        if ends_expire {
            self.walk(Bounds::due(self.now()).span(), |_, _| {
                any_due = true;
                Ok(ControlFlow::Break(()))
            })?;
        }
        Ok(any_due.then_some(store))
    }

    /// Whether a row of a store or of one of its indexes is visible to reads.
    /// `expiring_relation` is the result of [`View::may_have_expired_ends`].
    #[inline]
    pub(crate) fn is_visible(
        &self,
        expiring_relation: Option<&Store>,
        row: &[u8],
        record: &Record<'_>,
    ) -> Result<bool> {
        let Some(relation) = expiring_relation.filter(|_| self.is_live(record)) else {
            return Ok(self.is_live(record));
        };
        let edge = keyspace::split(row).and_then(|(space, key)| match space == relation.space {
            true => Some(key),
            false => index::split_row(key, record).map(|(_, key)| key),
        });
        Ok(!self.has_expired_end(relation, edge.ok_or_else(|| damaged(row))?)?)
    }

    /// Whether `row` is that of an edge with an expired end.
    #[inline]
    pub(crate) fn is_hidden_edge(&self, row: &[u8]) -> Result<bool> {
        match keyspace::split(row).and_then(|(space, key)| Some((self.catalog().in_space(space)?, key))) {
            Some((store, key)) => self.hides(store, key),
            None => Ok(false),
        }
    }

    #[inline]
    pub(crate) fn hides(&self, store: &Store, key: &[u8]) -> Result<bool> {
        Ok(self.may_have_expired_ends(store)?.is_some() && self.has_expired_end(store, key)?)
    }

    fn has_expired_end(&self, relation: &Store, edge: &[u8]) -> Result<bool> {
        for (_, store, key) in self.end_records(relation, edge) {
            if let Some(store) = store
                && self.peek(&keyspace::row(store.space, &key), |record| !self.is_live(&record))?
                    == Some(true)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The records that `edge` depends on.
    pub(crate) fn end_records<'r>(
        &self,
        relation: &'r Store,
        edge: &[u8],
    ) -> impl Iterator<Item = EndRecord<'r>> + use<'a, 'r>
    where
        'a: 'r,
    {
        let catalog = self.catalog();
        let ends = relation.definition.ends().into_iter().zip(edge::split(edge).into_iter().flatten());
        ends.filter_map(|(end, key)| {
            end.map(|end| (&*end.store, catalog.named(&end.store), end.key_of(&key)))
        })
    }
}
