//! Finds a record's edges, and hides what the sweeper has not reached yet: the records of cleared ranges,
//! and the edges of records that have expired or been cleared.

use std::ops::ControlFlow;
use std::sync::Arc;

use cairnkv_engine::Span;

use super::View;
use crate::Result;
use crate::format::catalog::{Kind, Store};
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::record::{Record, damaged};
use crate::format::{edge, index};

/// The store and key of the record at one end of an edge. The store may have been dropped.
pub(crate) type EndRecord<'a> = (&'a str, Option<&'a Arc<Store>>, Key);

/// The rows that name the outgoing and the incoming edges of the record `key`, and where an edge's key stands in each.
pub(crate) fn rows_of_edges(
    relation: &Store,
    store: &Store,
    key: &[u8],
) -> Result<[Option<(Bounds, usize)>; 2]> {
    let part_for =
        |end: Option<&edge::End>| end.filter(|end| end.store == store.definition.name)?.part_for(key);
    let [outgoing, incoming] = relation.definition.ends().map(part_for);
    let outgoing = outgoing.map(|part| {
        let end = [&part[..], &[0xff]].concat();
        let bounds = Bounds::within(relation.space, Span { start: &part, end: &end });
        let key_at = bounds.start.len() - part.len();
        (bounds, key_at)
    });
    let incoming = incoming.map(|part| relation.index(index::TO_INDEX).map(|index| index.rows_of(&part)));
    let incoming = incoming.transpose()?.map(|bounds| {
        let key_at = bounds.start.len();
        (bounds, key_at)
    });
    Ok([outgoing, incoming])
}

impl<'a> View<'a> {
    /// Whether the record `key` has more than `limit` edges. No read set learns of it.
    pub(crate) fn has_more_edges(&self, store: &Store, key: &[u8], limit: usize) -> Result<bool> {
        let mut count = 0;
        for relation in self.catalog().relations_on(&store.definition.name) {
            for (bounds, _) in rows_of_edges(&relation, store, key)?.into_iter().flatten() {
                self.walk(bounds.span(), |_, _| {
                    count += 1;
                    Ok(if count > limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
                })?;
            }
        }
        Ok(count > limit)
    }

    /// Returns `store` if a record of it may have to be hidden that has not itself expired.
    #[inline]
    pub(crate) fn may_hide<'s>(&self, store: &'s Store) -> Result<Option<&'s Store>> {
        Ok((!store.cleared.is_empty() || self.may_have_lost_ends(store)?).then_some(store))
    }

    /// Whether `store` is a relation whose edges may end at records that have expired or been cleared.
    #[inline]
    pub(crate) fn may_have_lost_ends(&self, store: &Store) -> Result<bool> {
        if store.definition.kind != Kind::Relation {
            return Ok(false);
        }
        let mut ends_expire = false;
        for end in store.definition.ends().into_iter().flatten() {
            if let Some(records) = self.catalog().named(&end.store) {
                if !records.cleared.is_empty() {
                    return Ok(true);
                }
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
        Ok(any_due)
    }

    /// Whether a row of a store or of one of its indexes is visible to reads.
    /// `hiding` is the result of [`View::may_hide`].
    #[inline]
    pub(crate) fn is_visible(&self, hiding: Option<&Store>, row: &[u8], record: &Record<'_>) -> Result<bool> {
        let Some(store) = hiding.filter(|_| self.is_live(record)) else {
            return Ok(self.is_live(record));
        };
        let key = keyspace::split(row).and_then(|(space, key)| match space == store.space {
            true => Some(key),
            false => index::split_row(key, record).map(|(_, key)| key),
        });
        let key = key.ok_or_else(|| damaged(row))?;
        Ok(!store.cleared.hides(key, record.version) && !self.has_lost_end(store, key, true)?)
    }

    /// Whether `row` is that of a cleared record, or of an edge that has lost an end.
    #[inline]
    pub(crate) fn is_hidden(&self, row: &[u8]) -> Result<bool> {
        match keyspace::split(row).and_then(|(space, key)| Some((self.catalog().in_space(space)?, key))) {
            Some((store, key)) => self.hides(store, key),
            None => Ok(false),
        }
    }

    #[inline]
    pub(crate) fn hides(&self, store: &Store, key: &[u8]) -> Result<bool> {
        if let Some(range) = store.cleared.covering(key)
            && self
                .without_values()
                .peek(&keyspace::row(store.space, key), |record| range.hides(record.version))?
                == Some(true)
        {
            return Ok(true);
        }
        Ok(self.may_have_lost_ends(store)? && self.has_lost_end(store, key, true)?)
    }

    /// Whether a range clear has already taken this record, or an end of this edge.
    #[inline]
    pub(crate) fn is_cleared(&self, store: &Store, key: &[u8], version: u64) -> Result<bool> {
        Ok(self.catalog().next_unswept().is_some()
            && (store.cleared.hides(key, version) || self.has_lost_end(store, key, false)?))
    }

    /// Whether an end of `edge` has been cleared, or with `or_expired` has expired.
    fn has_lost_end(&self, relation: &Store, edge: &[u8], or_expired: bool) -> Result<bool> {
        if relation.definition.kind != Kind::Relation {
            return Ok(false);
        }
        for (_, store, key) in self.end_records(relation, edge) {
            let Some(store) = store.filter(|store| or_expired || store.cleared.covering(&key).is_some())
            else {
                continue;
            };
            let is_lost =
                |end: Record<'_>| or_expired && !self.is_live(&end) || store.cleared.hides(&key, end.version);
            if self.without_values().peek(&keyspace::row(store.space, &key), is_lost)? == Some(true) {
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
