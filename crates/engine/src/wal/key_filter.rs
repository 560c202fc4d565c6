//! Keeps the tree's Bloom filter complete, and builds a new one when that pays.
//!
//! Invariants, either of which would lose data if broken:
//! 1. A key enters both the filter in use and the one being built before a state of the tree
//!    that needs it is published.
//! 2. A state of the tree gets its filter when it is published, and never a later one. So a new
//!    filter, whose scan crosses many states, serves only those from the scan's end on: each of
//!    their keys was either there throughout the scan or written after it began.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Options;
use super::base_tree::{BaseSnapshot, BaseTree, Mutation};
use super::bloom::Bloom;
use super::filtered::{FilteredSnapshot, RebuildTrigger};
use super::memtable::MUTATION_BYTES;
use super::signal::Signal;
use crate::{Result, Snapshot};

/// A new filter has room for this many times the tree's keys.
const GROWTH: usize = 4;
/// A scan passes about this many rows, or one page of large ones, in the time of one get.
const ROWS_PER_GET: usize = 16;
const PAGE_BYTES: u64 = 4096;
/// What a row counts for in a step of the scan, beyond its bytes.
const ROW_BYTES: usize = 64;

struct Filter {
    bloom: Arc<Bloom>,
    removals: usize,
}

impl Filter {
    fn new(capacity: usize) -> Self {
        Self { bloom: Arc::new(Bloom::new(capacity)), removals: 0 }
    }

    fn needs_rebuild(&self) -> bool {
        self.bloom.keys() > self.bloom.capacity() || self.removals > self.bloom.keys() / 4
    }
}

struct Build {
    filter: Filter,
    /// The last key scanned; at first empty, which no key is.
    reached: Vec<u8>,
}

pub(crate) struct KeyFilter {
    current: Option<Filter>,
    build: Option<Build>,
    trigger: Arc<RebuildTrigger>,
    min_capacity: usize,
    /// The most keys that the current filter and the one being built may hold together.
    max_capacity: usize,
    /// The keys in the state that was last published.
    rows: usize,
    step_bytes: usize,
}

impl KeyFilter {
    pub fn new(options: &Options, work: Arc<Signal>) -> Self {
        let max_capacity = Bloom::capacity_of(options.filter_bytes());
        Self {
            current: None,
            build: None,
            trigger: Arc::new(RebuildTrigger {
                misses: AtomicUsize::new(0),
                threshold: AtomicUsize::new(usize::MAX),
                work,
            }),
            min_capacity: (options.memtable_limit(0) / MUTATION_BYTES * GROWTH).min(max_capacity / GROWTH),
            max_capacity,
            rows: 0,
            step_bytes: options.chunk_bytes / 4,
        }
    }

    /// Drops both filters. For a tree that may hold keys that they have not seen.
    pub fn discard(&mut self) {
        (self.current, self.build) = (None, None);
    }

    /// Must be called before a state of the tree that holds `changes` is viewed, and no build may begin
    /// between this call and their entering the tree.
    pub fn add_keys(&mut self, changes: &[Mutation<'_>]) {
        if self.current.is_none() && self.build.is_none() {
            return;
        }
        let puts = changes.iter().filter(|(_, value)| value.is_some());
        let hashes: Vec<_> = puts.map(|(key, _)| Bloom::hash(key)).collect();
        for filter in self.current.iter_mut().chain(self.build.as_mut().map(|build| &mut build.filter)) {
            filter.bloom.add(&hashes);
            filter.removals += changes.len() - hashes.len();
        }
        // Drop a filter that is so full that nearly half of all absent keys pass it.
        self.current.take_if(|filter| filter.bloom.keys() > filter.bloom.capacity() * 5 / 2);
    }

    /// `tree` with the current filter. `file_bytes` is used to estimate the cost of a
    /// rebuild.
    pub fn view(&mut self, tree: impl BaseSnapshot, file_bytes: u64) -> Result<Arc<dyn Snapshot>> {
        self.rows = tree.rows()?;
        if self.rows == 0 && self.current.as_ref().is_none_or(|filter| filter.bloom.keys() > 0) {
            self.discard();
            self.current = Some(Filter::new(self.min_capacity));
        }
        let would_help = self.build.is_none()
            && self.current.as_ref().is_none_or(Filter::needs_rebuild)
            && self.rows + self.rows / 4 <= self.max_capacity;
        let threshold = (self.rows / ROWS_PER_GET).max((file_bytes / PAGE_BYTES) as usize).max(1);
        self.trigger.threshold.store(if would_help { threshold } else { usize::MAX }, Relaxed);
        let bloom = self.current.as_ref().map(|filter| filter.bloom.clone());
        Ok(Arc::new(FilteredSnapshot { tree, bloom, trigger: self.trigger.clone() }))
    }

    /// The keys in the state that was last viewed.
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn has_work(&self) -> bool {
        self.build.is_some() || self.trigger.misses.load(Relaxed) >= self.trigger.threshold.load(Relaxed)
    }

    /// Does one short step of a build, if one is due, and returns whether readers need a new view.
    /// It holds no snapshot between steps, so it pins no pages.
    pub fn advance(&mut self, tree: &impl BaseTree) -> bool {
        if !self.has_work() {
            return false;
        }
        let had_filter = self.current.is_some();
        let mut build = self.build.take().unwrap_or_else(|| self.begin());
        match build.scan(tree, self.step_bytes) {
            Ok(false) => {
                self.build = Some(build);
                return had_filter != self.current.is_some();
            }
            Ok(true) => self.current = Some(build.filter),
            // Reads work without a filter, and report the failure if they meet it too.
            Err(_) => {}
        }
        self.trigger.misses.store(0, Relaxed);
        true
    }

    fn begin(&mut self) -> Build {
        self.trigger.threshold.store(usize::MAX, Relaxed);
        let capacity = self.rows.saturating_mul(GROWTH).clamp(self.min_capacity, self.max_capacity);
        self.current.take_if(|filter| filter.bloom.capacity() + capacity > self.max_capacity);
        Build { filter: Filter::new(capacity), reached: Vec::new() }
    }
}

impl Build {
    /// Adds the keys of about `bytes` of rows, and returns whether they were the last.
    fn scan(&mut self, tree: &impl BaseTree, mut bytes: usize) -> Result<bool> {
        let mut hashes = Vec::new();
        let flow = tree.state()?.scan_after(&mut self.reached, &mut |key, value| {
            hashes.push(Bloom::hash(key));
            bytes = bytes.saturating_sub(ROW_BYTES + key.len() + value.len());
            if bytes == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        self.filter.bloom.add(&hashes);
        Ok(flow.is_continue())
    }
}
