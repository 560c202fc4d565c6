//! Tells a remote engine what is about to be read. On any other engine these do nothing.

use std::ops::ControlFlow;

use cairnkv_engine::{Direction, Span, Stretch};

use super::{Lookup, View};
use crate::Result;
use crate::catalog::StoreId;
use crate::keyspace::{self, Bounds, Key};

impl View<'_> {
    /// Whether announcing reads saves anything.
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.shared.is_remote()
    }

    /// Announces a get of each key.
    pub fn expect_keys(&self, store: StoreId, keys: impl Iterator<Item = impl AsRef<[u8]>>) -> Result<()> {
        let space = self.store(store)?.space;
        let rows: Vec<_> = keys.map(|key| keyspace::row(space, key.as_ref())).collect();
        Ok(self.state.snapshot.prefetch(&rows.iter().map(|row| &row[..]).collect::<Vec<_>>(), &[])?)
    }

    /// Announces a scan, or a lookup along with its records, of about `rows` rows.
    pub fn expect_rows(
        &self,
        id: StoreId,
        span: Span<'_>,
        lookup: Option<Lookup<'_>>,
        direction: Direction,
        rows: usize,
    ) -> Result<()> {
        let store = self.store(id)?;
        let space =
            lookup.map_or(Ok(store.space), |lookup| store.index(lookup.index).map(|index| index.space))?;
        let bounds = Bounds::within(space, span);
        if !span.is_empty() {
            self.state.snapshot.prefetch(&[], &[Stretch { span: bounds.span(), direction, rows }])?;
        }
        let Some(lookup) = lookup.filter(|lookup| lookup.with_records) else { return Ok(()) };
        let mut keys = Vec::<Key>::new();
        let unnoted = Self { reads: None, now: self.now().into(), ..*self };
        unnoted.look_up(id, Lookup { with_records: false, ..lookup }, direction, |key, _| {
            keys.push(key.into());
            if keys.len() < rows { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        self.expect_keys(id, keys.iter())
    }
}
