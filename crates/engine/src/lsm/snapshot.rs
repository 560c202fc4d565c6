//! Reads from one set of tables.

use std::ops::{Bound, ControlFlow};
use std::sync::{Arc, Weak};

use fjall::{AbstractTree, AnyTree, SeqNo};
use lsm_tree::Guard;
use parking_lot::RwLock;

use super::guard::guarded;
use crate::disk::OsDisk;
use crate::gaps::Gaps;
use crate::wal::BaseSnapshot;
use crate::{Direction, Error, Result, Snapshot, Span, Visitor};

/// Keeps a set of tables on disk while it lives.
pub(super) struct Pin {
    pub version: SeqNo,
    pub tables: Vec<u64>,
}

pub(super) struct TablesSnapshot {
    /// `None` once the engine is closed.
    pub tree: Arc<RwLock<Option<AnyTree>>>,
    pub disk: Weak<OsDisk>,
    pub pin: Arc<Pin>,
    pub rows: usize,
    /// Of the tables alone, whose removed rows a scan must pass even where a memtable has new ones.
    pub gaps: Gaps,
}

type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

impl TablesSnapshot {
    /// One short step, which closing waits for.
    fn read<T>(&self, work: impl FnOnce(&AnyTree) -> fjall::Result<T>) -> Result<T> {
        let tree = self.tree.read();
        let tree = tree.as_ref().ok_or(Error::SnapshotExpired)?;
        guarded(|| work(tree))
    }

    fn walk(
        &self,
        bounds: Bounds<'_>,
        direction: Direction,
        visit: &mut Visitor<'_>,
    ) -> Result<ControlFlow<()>> {
        // `rows` may outlive the engine, and then removes replaced tables by paths that lead through this.
        let _disk = self.disk.upgrade();
        let mut rows = self.read(|tree| Ok(tree.range::<&[u8], _>(bounds, self.pin.version, None)))?;
        let mut step = || match direction {
            Direction::Forward => rows.next(),
            Direction::Reverse => rows.next_back(),
        };
        while let Some((key, value)) = self.read(|_| Ok(step().map(Guard::into_inner).transpose()?))? {
            if visit(&key, &value).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

impl Snapshot for TablesSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.read(|tree| Ok(tree.get(key, self.pin.version)?))? {
            found(&value);
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        self.gaps.scan(0, span, direction, visit, &|Span { start, end }, visit| {
            let start = if start.is_empty() { Bound::Unbounded } else { Bound::Included(start) };
            self.walk((start, Bound::Excluded(end)), direction, visit).map(drop)
        })
    }
}

impl BaseSnapshot for TablesSnapshot {
    fn rows(&self) -> Result<usize> {
        Ok(self.rows)
    }

    /// Every block is checked against its checksum as it is read, so keys are in order.
    fn scan_after(&self, reached: &mut Vec<u8>, visit: &mut Visitor<'_>) -> Result<ControlFlow<()>> {
        let after = reached.clone();
        let start = if after.is_empty() { Bound::Unbounded } else { Bound::Excluded(&after[..]) };
        self.walk((start, Bound::Unbounded), Direction::Forward, &mut |key, value| {
            key.clone_into(reached);
            visit(key, value)
        })
    }
}
