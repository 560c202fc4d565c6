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
use crate::state::removed::RemovedRanges;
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
    pub removed: RemovedRanges,
    /// Each written row, with what `rows` held for it before.
    undo: Vec<(Bytes, Option<Option<Bytes>>)>,
    /// The rows in which it may differ from its spare, if it has one. See [`Draft::unshare`].
    since_spare: Option<Vec<Bytes>>,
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
    pub fn new(state: &Arc<State>) -> Self {
        let summary = Summary {
            meta: state.meta,
            catalog: state.catalog.clone(),
            space_stats: SmallVec::new(),
            expired: 0,
        };
        Self {
            rows: Batch::new(),
            summary,
            removed: RemovedRanges::over(state),
            undo: Vec::new(),
            since_spare: None,
        }
    }

    /// Lets `shared` be changed while open scans keep what it holds now. The copy that they keep becomes the
    /// `spare`, which is brought up to date and used the next time, so that a loop of scans and writes does not
    /// copy the whole draft in each turn.
    pub fn unshare<'a>(shared: &'a mut Arc<Self>, spare: &mut Option<Arc<Self>>) -> &'a mut Self {
        if Arc::get_mut(shared).is_none() {
            let rows = match spare.take().and_then(Arc::into_inner).zip(shared.since_spare.as_ref()) {
                Some((Self { mut rows, .. }, changed)) => {
                    for row in changed {
                        match shared.rows.get(row) {
                            Some(sealed) => rows.insert(row.clone(), sealed.clone()),
                            None => rows.remove(row),
                        };
                    }
                    rows
                }
                None => shared.rows.clone(),
            };
            let (summary, removed, undo) =
                (shared.summary.clone(), shared.removed.clone(), shared.undo.clone());
            let copy = Self { rows, summary, removed, undo, since_spare: Some(Vec::new()) };
            *spare = Some(std::mem::replace(shared, Arc::new(copy)));
        }
        Arc::make_mut(shared)
    }

    #[inline]
    fn note_change(&mut self, row: &Bytes) {
        // A copy is cheaper than catching up with more.
        self.since_spare.take_if(|changed| changed.len() > self.rows.len());
        self.since_spare.iter_mut().for_each(|changed| changed.push(row.clone()));
    }

    pub fn put(&mut self, row: &[u8], record: Record<'_>) {
        self.removed.cut(row);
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
        self.note_change(&row);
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
        for (row, before) in self.undo.split_off(mark.undo_len).into_iter().rev() {
            self.note_change(&row);
            self.removed.cut(&row);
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
