//! Changes on top of a [`State`] that are not committed yet.
//!
//! The writer keeps one for each group. A transaction keeps one as a preview, so that it reads its
//! own writes. Both fill it through the same [`Editor`](crate::write::edit::Editor).

use std::sync::Arc;

use cairnkv_engine::{Batch, Bytes};
use smallvec::SmallVec;

use crate::format::catalog::Catalog;
use crate::format::keyspace::{self, Key, Space};
use crate::format::record::Record;
use crate::format::space_stats::SpaceStats;
use crate::state::pieces;
use crate::state::snapshot::{Meta, State};

/// What a draft holds in parsed form. It is small, so a [`Mark`] simply copies it.
#[derive(Clone)]
pub struct Summary {
    pub meta: Meta,
    pub catalog: Arc<Catalog>,
    /// The new statistics of each space that was written to.
    pub space_stats: SmallVec<[(Space, SpaceStats); 2]>,
    /// How many expired records were removed.
    pub expired: u64,
}

#[derive(Clone)]
pub struct Draft {
    pub rows: Batch,
    pub summary: Summary,
    /// Each written row, with what `rows` held for it before.
    undo: Vec<(Bytes, Option<Option<Bytes>>)>,
}

/// A point that a draft can go back to.
#[derive(Clone)]
pub struct Mark {
    summary: Summary,
    undo_len: usize,
}

impl Mark {
    pub fn catalog(&self) -> &Catalog {
        &self.summary.catalog
    }
}

impl Draft {
    pub fn new(state: &State) -> Self {
        let summary = Summary {
            meta: state.meta,
            catalog: state.catalog.clone(),
            space_stats: SmallVec::new(),
            expired: 0,
        };
        Self { rows: Batch::new(), summary, undo: Vec::new() }
    }

    pub fn put(&mut self, row: &[u8], record: Record<'_>) {
        let sealed = record.seal(row);
        if pieces::is_to_split(row, &sealed) {
            self.summary.meta.split_spaces |= pieces::space_bit(row);
        }
        self.set(row, Some(sealed));
    }

    pub fn remove(&mut self, row: &[u8]) {
        self.set(row, None);
    }

    fn set(&mut self, row: &[u8], sealed: Option<Bytes>) {
        let row = Bytes::from(row);
        self.undo.push((row.clone(), self.rows.insert(row, sealed)));
    }

    pub fn space_stats(&self, space: Space) -> Option<SpaceStats> {
        self.summary.space_stats.iter().find(|(of, _)| *of == space).map(|(_, space_stats)| *space_stats)
    }

    pub fn set_space_stats(&mut self, space: Space, space_stats: SpaceStats) {
        match self.summary.space_stats.iter_mut().find(|(of, _)| *of == space) {
            Some((_, held)) => *held = space_stats,
            None => self.summary.space_stats.push((space, space_stats)),
        }
    }

    pub fn mark(&self) -> Mark {
        Mark { summary: self.summary.clone(), undo_len: self.undo.len() }
    }

    /// The rows written since [`Draft::forget_marks`].
    pub fn written(&self) -> impl Iterator<Item = &[u8]> {
        self.undo.iter().map(|(row, _)| &**row)
    }

    pub fn roll_back(&mut self, mark: Mark) {
        for (row, before) in self.undo.drain(mark.undo_len..).rev() {
            match before {
                Some(sealed) => self.rows.insert(row, sealed),
                None => self.rows.remove(&row),
            };
        }
        self.summary = mark.summary;
    }

    /// Invalidates every earlier [`Mark`], and drops the undo log.
    pub fn forget_marks(&mut self) {
        self.undo.clear();
    }

    /// Everything to hand to the engine: the rows, and the summary in its stored form.
    pub fn into_batch(mut self) -> Batch {
        if self.rows.is_empty() {
            return self.rows;
        }
        let Summary { meta, space_stats, .. } = self.summary.clone();
        let mut value = Key::new();
        meta.encode(&mut value);
        self.put(keyspace::META, Record { version: meta.sequence, value: &value, ..Record::default() });
        for (space, space_stats) in space_stats {
            value.clear();
            space_stats.encode(&mut value);
            self.put(
                &keyspace::space_stats(space),
                Record { version: meta.sequence, value: &value, ..Record::default() },
            );
        }
        self.rows
    }
}
