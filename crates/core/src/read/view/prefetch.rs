//! Prefetches rows, so that many reads share one wait for the network or for memory.

use std::ops::ControlFlow;

use cairnkv_engine::{Direction, ScanHint, Span};

use super::{Lookup, Source, View};
use crate::Result;
use crate::format::ids::StoreId;
use crate::format::index::Index;
use crate::format::keyspace::{self, Bounds, Key};
use crate::format::op::Op;

/// The most records to prefetch at once on a local engine. More would push the first ones out of
/// the CPU's cache.
pub(crate) const PREFETCH_RECORDS: usize = 64;

impl View<'_> {
    /// Whether reads wait for the network.
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.context.is_remote()
    }

    /// How many keys to pass to [`View::prefetch_keys`] at once.
    pub fn prefetch_batch_len(&self) -> usize {
        if self.is_remote() { usize::MAX } else { PREFETCH_RECORDS }
    }

    /// Prefetches the record of each key.
    pub fn prefetch_keys(&self, store: StoreId, keys: impl Iterator<Item = impl AsRef<[u8]>>) -> Result<()> {
        let space = self.store(store)?.space;
        let rows: Vec<_> = keys.map(|key| keyspace::row(space, key.as_ref())).collect();
        self.context.cache.prefetch(self.state, &rows)
    }

    /// Prefetches the records that the first of `ops` replace. A remote engine uses a dry run instead.
    pub(crate) fn prefetch_ops<'a>(&self, ops: impl Iterator<Item = Op<'a>>) {
        if self.is_remote() {
            return;
        }
        let row_of = |op: Op<'_>| {
            let (store, key) = op.record()?;
            Some(keyspace::row(self.catalog().get(store)?.space, key))
        };
        let mut rows = Vec::with_capacity(PREFETCH_RECORDS);
        rows.extend(ops.take(PREFETCH_RECORDS).filter_map(row_of));
        // If this fails, the real reads report the error.
        drop(self.context.cache.prefetch(self.state, &rows));
    }

    /// Prefetches about `rows` rows of a scan, or of an index lookup along with their records.
    pub fn prefetch_rows(
        &self,
        id: StoreId,
        span: Span<'_>,
        lookup: Option<Lookup<'_>>,
        direction: Direction,
        rows: usize,
    ) -> Result<()> {
        let store = self.store(id)?;
        let (space, pending) = match lookup {
            Some(Lookup { source: Source::Given(_), .. }) => (None, None),
            Some(lookup) => {
                let index = store.index(lookup.index)?;
                let pending = || Bounds::within(index.space, Index::pending_rows(lookup.under).span());
                (Some(index.space), index.may_have_pending.then(pending))
            }
            None => (Some(store.space), None),
        };
        if let Some(space) = space.filter(|_| !span.is_empty()) {
            let bounds = Bounds::within(space, span);
            let mut hints = vec![ScanHint { span: bounds.span(), direction, rows }];
            hints.extend(pending.iter().map(|it| ScanHint {
                span: it.span(),
                direction: Direction::Forward,
                rows: 1,
            }));
            self.state.snapshot.prefetch(&[], &hints)?;
        }
        let Some(lookup) = lookup.filter(|lookup| lookup.with_records) else { return Ok(()) };
        let mut keys = Vec::<Key>::new();
        let untracked = Self { reads: None, now: self.now().into(), ..*self };
        untracked.look_up(id, Lookup { with_records: false, ..lookup }, direction, |key, _| {
            keys.push(key.into());
            if keys.len() < rows { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        self.prefetch_keys(id, keys.iter())
    }
}
