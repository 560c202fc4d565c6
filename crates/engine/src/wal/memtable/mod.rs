//! The commits that the tree does not hold yet, sorted.
//!
//! A checkpoint rewrites a page for nearly every random key, so it pays to gather many keys first. To do that
//! in little memory, a memtable works as an external sort does: commits enter a small map (`recent.rs`), a full
//! map is written out as a sorted run (`run.rs`), and small runs are merged into larger ones (`merge.rs`).
//!
//! Invariant: a run keeps only the last change of each key, so it may hold no commit that a new snapshot could
//! still have to leave out. Older snapshots keep the map and the runs that they began with.

mod changes;
mod merge;
mod recent;
mod run;
mod run_writer;
mod sorted_map;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) use self::changes::Changes;
use self::merge::Merge;
pub(super) use self::merge::MergedRuns;
pub(super) use self::recent::Recent;
pub(super) use self::run::Run;
use self::run::{MAX_INLINE_BYTES, Value};
use self::run_writer::RunWriter;
use super::shared_slice::OwnedMutation;
use crate::Result;
use crate::disk::{Disk, File};

/// What a mutation counts for beyond its key and value: its memory while it is recent. This is more than the
/// log adds to a mutation, so the memtable's limit also bounds the log.
pub(crate) const MUTATION_BYTES: usize = 160;
/// So many small runs are merged into one, which is not merged again.
const RUNS_PER_MERGE: usize = 8;
/// A merge passes this many keys for each that is inserted, so it ends long before the next is due.
const MERGE_SPEED: usize = 4;
/// A smaller run is not worth a file.
const MIN_FILE_BYTES: usize = 16 << 10;

/// Where memtables keep what they hold.
#[derive(Clone, Default)]
pub(crate) struct MemtableOptions {
    /// The size at which the recent commits become a run.
    pub recent_bytes: usize,
    /// Runs stay in the process's memory up to this size.
    pub resident_bytes: usize,
    /// Makes the scratch files for the others.
    pub scratch: Option<Weak<dyn Disk>>,
}

#[derive(Clone)]
pub(super) struct Parts {
    pub recent: Arc<Recent>,
    /// Newest first.
    pub runs: Arc<[Arc<Run>]>,
}

#[derive(Default)]
struct Merging {
    /// How many of the oldest runs have come from merges.
    merged_runs: usize,
    current: Option<Merge>,
}

pub(crate) struct Memtable {
    options: MemtableOptions,
    parts: Mutex<Parts>,
    /// Held while the runs are changed.
    merging: Mutex<Merging>,
    bytes: AtomicUsize,
    large_value_bytes: AtomicUsize,
    run_memory: AtomicUsize,
}

impl Memtable {
    pub fn new(options: &MemtableOptions) -> Self {
        let recent = Arc::new(Recent::new(options.recent_bytes));
        Self {
            options: options.clone(),
            parts: Mutex::new(Parts { recent, runs: Arc::new([]) }),
            merging: Mutex::default(),
            bytes: AtomicUsize::new(0),
            large_value_bytes: AtomicUsize::new(0),
            run_memory: AtomicUsize::new(0),
        }
    }

    /// The size of all that was inserted; 0 exactly when it is empty.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Roughly the process's memory that it holds, beyond [`MemtableOptions::recent_bytes`].
    pub fn memory(&self) -> usize {
        self.large_value_bytes.load(Relaxed) + self.run_memory.load(Relaxed)
    }

    pub(super) fn parts(&self) -> Parts {
        self.parts.lock().clone()
    }

    /// Adds a commit whose `sequence` is above all earlier ones. One thread inserts at a time.
    pub fn insert(&self, sequence: u64, mutations: &[OwnedMutation]) {
        let (mut bytes, mut large) = (0, 0);
        for (key, value) in mutations {
            let value_bytes = value.as_deref().map_or(0, <[u8]>::len);
            bytes += key.len() + value_bytes + MUTATION_BYTES;
            large += if value_bytes > MAX_INLINE_BYTES { value_bytes } else { 0 };
        }
        self.bytes.fetch_add(bytes, Relaxed);
        self.large_value_bytes.fetch_add(large, Relaxed);
        self.parts().recent.insert(sequence, mutations, bytes);
        self.advance_merge(mutations.len() * MERGE_SPEED);
    }

    /// Turns a full map into a run. From now on, snapshots must ask for every commit that was inserted.
    pub fn spill_if_full(&self) {
        if self.parts.lock().recent.bytes() >= self.options.recent_bytes {
            self.spill();
        }
    }

    /// Gives `read` the last change of each key. No commit may be inserted from now on.
    pub fn with_changes<T>(&self, read: impl FnOnce(&mut Changes<'_>) -> Result<T>) -> Result<T> {
        self.spill();
        self.merging.lock().current = None;
        read(&mut Changes::new(&self.parts().runs)?)
    }

    fn spill(&self) {
        let merging = &mut *self.merging.lock();
        let Parts { recent, runs } = self.parts();
        if recent.bytes() == 0 {
            return;
        }
        let mut writer = RunWriter::new(recent.keys(), recent.bytes().min(self.options.recent_bytes) / 2);
        recent.for_each_latest(|key, value| writer.push(key, Value::of(value)));
        let file = self.scratch_file(writer.bytes());
        let runs: Arc<[_]> =
            std::iter::once(Arc::new(writer.finish(file))).chain(runs.iter().cloned()).collect();
        if merging.current.is_none() && runs.len() - merging.merged_runs >= RUNS_PER_MERGE {
            let inputs = runs[..runs.len() - merging.merged_runs].to_vec();
            let file = self.scratch_file(inputs.iter().map(|run| run.bytes()).sum());
            merging.current = Some(Merge::new(inputs, file));
        }
        self.replace_parts(Parts { recent: Arc::new(Recent::new(self.options.recent_bytes)), runs });
    }

    /// A merge that fails only leaves more runs to search, and is begun again after the next spill.
    fn advance_merge(&self, keys: usize) {
        let merging = &mut *self.merging.lock();
        let Some(merge) = merging.current.take_if(|merge| !merge.advance(keys)) else { return };
        let inputs = merge.input_count();
        let Some(merged) = merge.finish() else { return };
        let Parts { recent, runs } = self.parts();
        let end = runs.len() - merging.merged_runs;
        let runs = [&runs[..end - inputs], &[Arc::new(merged)], &runs[end..]].concat().into();
        merging.merged_runs += 1;
        self.replace_parts(Parts { recent, runs });
    }

    fn replace_parts(&self, parts: Parts) {
        self.run_memory.store(parts.runs.iter().map(|run| run.memory()).sum(), Relaxed);
        let replaced = std::mem::replace(&mut *self.parts.lock(), parts);
        drop(replaced);
    }

    /// `None` if a run of this size should stay in memory, or must.
    fn scratch_file(&self, bytes: usize) -> Option<Arc<dyn File>> {
        if bytes < MIN_FILE_BYTES || self.run_memory.load(Relaxed) + bytes <= self.options.resident_bytes {
            return None;
        }
        self.options.scratch.as_ref()?.upgrade()?.scratch_file().ok()
    }
}
