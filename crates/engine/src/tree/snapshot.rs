//! Reads from one commit of the tree.

use std::io;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::header::Commit;
use super::page::Pointer;
use super::pages::Pages;
use super::pins::Pin;
use super::search::{self, Bounds, Scan};
use super::tables::{Table, read_contents};
use crate::wal::{BaseSnapshot, CheckpointProgress};
use crate::{Direction, Error, Result, ScanHint, Snapshot, Span, Visitor};

/// A commit, with the pin that keeps its pages as they are.
pub(super) struct PinnedCommit {
    pub commit: Commit,
    rows: Table,
    progress: CheckpointProgress,
    /// Each read holds the lock, so the map cannot go away under it. `None` once expired.
    pages: RwLock<Option<Pages>>,
    /// Turns new reads away, which could otherwise keep `expire` waiting.
    is_expired: AtomicBool,
    _pin: Pin,
}

impl PinnedCommit {
    pub fn new(commit: Commit, pin: Pin, pages: Pages) -> Result<Self> {
        let (rows, progress) = read_contents(&Pages::unmapped(pages.file.clone(), 0), commit)?;
        let pages = RwLock::new(Some(pages));
        Ok(Self { commit, rows, progress, pages, is_expired: false.into(), _pin: pin })
    }

    /// Waits for the reads that are under way, and lets go of the file and the map.
    pub fn expire(&self) {
        self.is_expired.store(true, Relaxed);
        *self.pages.write() = None;
    }

    /// Runs `read`, unless there are no rows.
    #[inline]
    fn read<T>(&self, if_empty: T, read: impl FnOnce(&Pages, Pointer) -> Result<T>) -> Result<T> {
        let Some(root) = self.rows.root else { return Ok(if_empty) };
        // A visitor may read from the same snapshot.
        let guard = (!self.is_expired.load(Relaxed)).then(|| self.pages.read_recursive());
        let Some(Some(mut pages)) = guard.as_deref().map(Option::as_ref) else {
            return Err(Error::SnapshotExpired);
        };
        let unmapped;
        if pages.is_map_lost() {
            unmapped = Pages { map: None, ..pages.clone() };
            pages = &unmapped;
        }
        let outcome = read(pages, root);
        if pages.is_map_lost() { Err(Self::explain_fault(pages)) } else { outcome }
    }

    #[cold]
    fn explain_fault(pages: &Pages) -> Error {
        match pages.file.size() {
            Ok(size) if size < pages.file_bytes => {
                Error::Corrupted("the tree was cut short while it was open".into())
            }
            _ => io::Error::other("a mapped page of the tree could not be read").into(),
        }
    }
}

/// One durable commit of the tree. Its pages are not reused while a clone lives.
#[derive(Clone)]
pub(crate) struct TreeSnapshot(pub(super) Arc<PinnedCommit>);

impl TreeSnapshot {
    pub fn progress(&self) -> CheckpointProgress {
        self.0.progress
    }

    fn scan_within(
        &self,
        bounds: Bounds<'_>,
        direction: Direction,
        visit: &mut Visitor<'_>,
    ) -> Result<ControlFlow<()>> {
        self.0.read(ControlFlow::Continue(()), |pages, root| {
            Scan { pages, direction, visit }.run(root, bounds, 0)
        })
    }
}

impl BaseSnapshot for TreeSnapshot {
    fn rows(&self) -> Result<usize> {
        Ok(self.0.rows.rows as usize)
    }

    fn scan_after(&self, reached: &mut Vec<u8>, visit: &mut Visitor<'_>) -> Result<ControlFlow<()>> {
        let start = reached.clone();
        let bounds = Bounds { start: Bound::Excluded(&start), end: None };
        self.scan_within(bounds, Direction::Forward, &mut |key, value| {
            key.clone_into(reached);
            visit(key, value)
        })
    }
}

impl Snapshot for TreeSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.0.read((), |pages, root| search::get(pages, root, key, found))
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        self.scan_within(Bounds { start: Bound::Included(span.start), end: Some(span.end) }, direction, visit)
            .map(drop)
    }

    fn prefetch(&self, keys: &[&[u8]], _: &[ScanHint<'_>]) -> Result<()> {
        // A lone search has nothing to overlap with.
        if keys.len() < 2 {
            return Ok(());
        }
        self.0.read((), |pages, root| {
            search::prefetch(pages, root, keys);
            Ok(())
        })
    }
}
