//! Snapshots in which later commits hide what an older snapshot says of the same keys.

use std::ops::{ControlFlow, Deref};
use std::sync::Arc;

use super::bloom::Bloom;
use super::log::Entry;
use super::memtable::{Memtable, MergedRuns, Parts};
use crate::{Direction, Result, ScanHint, Snapshot, Span, Visitor};

/// The commits of a memtable up to `sequence`, over `base`.
pub(super) struct MemtableSnapshot {
    parts: Parts,
    /// Keeps the checkpointer from freeing it, which would leave its parts for a reader to free.
    _memtable: Arc<Memtable>,
    sequence: u64,
    base: Arc<dyn Snapshot>,
}

impl MemtableSnapshot {
    /// Returns `base` itself if the memtable is empty, so that reads skip the layer.
    pub fn over(base: Arc<dyn Snapshot>, memtable: &Arc<Memtable>, sequence: u64) -> Arc<dyn Snapshot> {
        if memtable.bytes() == 0 {
            base
        } else {
            Arc::new(Self { parts: memtable.parts(), _memtable: memtable.clone(), sequence, base })
        }
    }
}

impl Snapshot for MemtableSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let (Parts { recent, runs }, hash) = (&self.parts, Bloom::hash(key));
        runs.iter().for_each(|run| run.prefetch(hash));
        if let Some(change) = recent.get(key, hash, self.sequence) {
            return get_over(&*self.base, Some(change.as_deref()), key, found);
        }
        for run in runs.iter() {
            if let Some(value) = run.get(key, hash)? {
                value.bytes().into_iter().for_each(found);
                return run.check();
            }
        }
        self.base.get(key, found)
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let Parts { recent, runs } = &self.parts;
        let scan_runs = |visit: &mut Visitor<'_>| {
            let changes = MergedRuns::within(runs, span, direction).map(|(key, value)| (key, value.bytes()));
            scan_over(|visit| self.base.scan(span, direction, visit), changes, direction, visit)
        };
        scan_over(scan_runs, recent.changes(span, direction, self.sequence), direction, visit)?;
        runs.iter().try_for_each(|run| run.check())
    }

    fn prefetch(&self, keys: &[&[u8]], scans: &[ScanHint<'_>]) -> Result<()> {
        for hash in keys.iter().map(|key| Bloom::hash(key)) {
            self.parts.recent.prefetch(hash);
            self.parts.runs.iter().for_each(|run| run.prefetch(hash));
        }
        self.base.prefetch(keys, scans)
    }
}

/// A commit that has not entered the memtable yet, over `base`.
pub(super) struct EntrySnapshot {
    pub entry: Arc<Entry>,
    pub base: Arc<dyn Snapshot>,
}

impl Snapshot for EntrySnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let mutations = &self.entry.mutations;
        let at = mutations.binary_search_by(|(other, _)| (**other).cmp(key)).ok();
        get_over(&*self.base, at.map(|at| mutations[at].1.as_deref()), key, found)
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let mutations = &self.entry.mutations;
        let place_of = |bound: &[u8]| mutations.partition_point(|(key, _)| **key < *bound);
        let mut range = mutations[place_of(span.start)..place_of(span.end)].iter();
        let changes = std::iter::from_fn(|| match direction {
            Direction::Forward => range.next(),
            Direction::Reverse => range.next_back(),
        });
        let changes = changes.map(|(key, value)| (&**key, value.as_deref()));
        scan_over(|visit| self.base.scan(span, direction, visit), changes, direction, visit)
    }

    fn prefetch(&self, keys: &[&[u8]], scans: &[ScanHint<'_>]) -> Result<()> {
        self.base.prefetch(keys, scans)
    }
}

#[inline]
fn get_over(
    base: &dyn Snapshot,
    change: Option<Option<&[u8]>>,
    key: &[u8],
    found: &mut dyn FnMut(&[u8]),
) -> Result<()> {
    match change {
        Some(Some(value)) => found(value),
        Some(None) => {}
        None => base.get(key, found)?,
    }
    Ok(())
}

/// `changes` are those to the span that `scan_base` covers, in the order of the scan.
fn scan_over<B: Deref<Target = [u8]>>(
    scan_base: impl FnOnce(&mut Visitor<'_>) -> Result<()>,
    changes: impl Iterator<Item = (B, Option<B>)>,
    direction: Direction,
    visit: &mut Visitor<'_>,
) -> Result<()> {
    let mut changes = changes.peekable();
    if changes.peek().is_none() {
        return scan_base(visit);
    }
    let mut merge = |base_key: &[u8], base_value: &[u8]| {
        let is_due = |(key, _): &(B, _)| match direction {
            Direction::Forward => **key <= *base_key,
            Direction::Reverse => **key >= *base_key,
        };
        while let Some((key, value)) = changes.next_if(is_due) {
            if let Some(value) = value {
                visit(&key, &value)?;
            }
            if *key == *base_key {
                return ControlFlow::Continue(());
            }
        }
        visit(base_key, base_value)
    };
    let mut flow = ControlFlow::Continue(());
    scan_base(&mut |key, value| {
        flow = merge(key, value);
        flow
    })?;
    while flow.is_continue()
        && let Some((key, value)) = changes.next()
    {
        if let Some(value) = value {
            flow = visit(&key, &value);
        }
    }
    Ok(())
}
