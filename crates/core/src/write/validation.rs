//! Checks at commit that a transaction would read the same now.
//!
//! The check looks at the data, not at a history of commits, so it works across processes and needs
//! no memory for old transactions. It rests on one fact: a row written after the snapshot has a
//! version above the snapshot's sequence number. So a range is unchanged exactly when it holds no
//! such row and has as many live rows as before.

use std::ops::ControlFlow;

use crate::error::Subject;
use crate::format::catalog::{Catalog, Store};
use crate::format::index::PENDING;
use crate::format::keyspace::{self, Bounds, Key, Space};
use crate::format::record::Record;
use crate::read::view::View;
use crate::state::read_set::ReadSet;
use crate::{Error, Result};

/// A dry run fetches only the ranges that had fewer rows than this.
const SMALL_RANGE_ROWS: u64 = 16;

/// The data on which a transaction conflicted.
pub enum Contested {
    Row(Key),
    Space(Space),
    /// A record that one of its edges needs.
    End(Box<Subject>),
    Catalog,
}

impl ReadSet {
    /// Reads the rows and the small ranges that [`ReadSet::first_changed`] will, so that a dry run records them.
    pub fn dry_run(&self, latest: &View<'_>) {
        self.rows().for_each(|(row, _)| drop(latest.peek(row, |_| ())));
        for (_, bounds, _) in self.ranges.iter().filter(|(.., live_rows)| *live_rows < SMALL_RANGE_ROWS) {
            drop(latest.walk(bounds.span(), |_, _| Ok(ControlFlow::Break(()))));
        }
    }

    /// The first read that would give a different answer on `latest`.
    pub fn first_changed(&self, latest: &View<'_>) -> Result<Option<Contested>> {
        let catalog = latest.catalog();
        if self.catalog.as_ref().is_some_and(|seen| !seen.has_same_stores(catalog))
            || self.presences.iter().any(|&(id, existed)| catalog.get(id).is_some() != existed)
        {
            return Ok(Some(Contested::Catalog));
        }
        for &(id, seen) in &self.stores {
            let store = catalog.get(id);
            if store.map(|store| store.shape()) != seen {
                return Ok(Some(store.map_or(Contested::Catalog, |store| Contested::Space(store.space))));
            }
        }
        // Transactions that conflict on the same rows must report the same row, so that their retries queue together.
        let mut least_changed: Option<&Key> = None;
        for (row, &was_live) in self.rows() {
            if least_changed.is_some_and(|least| least < row) {
                continue;
            }
            let version = latest
                .peek_cached(row, |record| latest.is_live(&record).then_some(record.version))?
                .flatten();
            let version = if version.is_some() && latest.is_hidden(row)? { None } else { version };
            if version.is_some() != was_live || version > Some(self.sequence) {
                least_changed = Some(row);
            }
        }
        if let Some(row) = least_changed {
            return Ok(Some(Contested::Row(row.clone())));
        }
        let store_in = |space| catalog.in_space(space).ok_or(Error::StoreGone(0));
        for &(space, count) in &self.counts {
            let (space_stats, store) = (latest.space_stats(space)?, store_in(space)?);
            let may_have_expired = space_stats.expiring > 0 || latest.may_have_lost_ends(store)?;
            // A sweep that removes an expired record moves `resized`.
            if space_stats.resized > self.sequence || may_have_expired && latest.count_store(store)? != count
            {
                return Ok(Some(Contested::Space(space)));
            }
        }
        for (owner, bounds, live_rows) in &self.ranges {
            let (space_stats, store) = (latest.space_stats(*owner)?, store_in(*owner)?);
            let may_differ = space_stats.changed > self.sequence
                || space_stats.expiring > 0
                || latest.may_have_lost_ends(store)?;
            if may_differ && self.range_changed(latest, store, bounds, *live_rows)? {
                return Ok(Some(Contested::Space(*owner)));
            }
        }
        Ok(None)
    }

    /// The store's id and the number of an index whose pending records it has read or missed, if there is one.
    pub fn pending_index(&self, latest: &View<'_>) -> Result<Option<(u64, u32)>> {
        for (owner, bounds, live_rows) in &self.ranges {
            let (Some(store), Some((space, row))) =
                (latest.catalog().in_space(*owner), keyspace::split(&bounds.start))
            else {
                continue;
            };
            let index = store.indexes.iter().find(|index| index.space == space && index.may_have_pending);
            if let Some(index) = index.filter(|_| row.starts_with(PENDING))
                && (*live_rows > 0 || self.range_changed(latest, store, bounds, 0)?)
            {
                return Ok(Some((store.id.0, index.number)));
            }
        }
        Ok(None)
    }

    fn range_changed(
        &self,
        latest: &View<'_>,
        store: &Store,
        bounds: &Bounds,
        live_rows: u64,
    ) -> Result<bool> {
        let (mut unchanged, mut newer, hiding) = (0, false, latest.may_hide(store)?);
        latest.walk_uncleared(store, bounds.span(), |row, sealed| {
            let record = Record::open(row, sealed)?;
            if latest.is_visible(hiding, row, &record)? {
                newer = record.version > self.sequence;
                unchanged += 1;
            }
            Ok(if newer { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(newer || unchanged != live_rows)
    }
}

impl Contested {
    /// Names it in a message.
    pub fn show(&self, catalog: &Catalog) -> Box<Subject> {
        let subject = match self {
            Self::Row(row) => {
                keyspace::split(row).and_then(|(space, key)| Some(catalog.in_space(space)?.show(key)))
            }
            Self::Space(space) => {
                let name = catalog.in_space(*space).map(|store| &store.definition.name);
                name.map(|name| Subject::in_store(name, format!("a range of {name:?}")))
            }
            Self::End(record) => Some(record.clone()),
            Self::Catalog => None,
        };
        subject
            .unwrap_or_else(|| Box::new(Subject { text: "the list of stores".into(), ..Subject::default() }))
    }
}
