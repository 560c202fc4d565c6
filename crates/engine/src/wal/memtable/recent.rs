//! A memtable's newest commits: sorted, with every version of every key.
//!
//! One thread inserts while any number read. A reader names a sequence number and sees nothing
//! later, so a commit may go in piece by piece, and no lock is held while a caller's code runs.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{RwLock, RwLockWriteGuard};

use super::MUTATION_BYTES;
use super::sorted_map::SortedMap;
use crate::wal::bloom::Bloom;
use crate::wal::shared_slice::{OwnedMutation, SharedSlice};
use crate::{Direction, Span, prefetch};

/// The most keys read under one hold of the lock.
const MAX_KEYS_PER_LOCK: usize = 256;
/// How many keys an insert prefetches at a time.
const KEYS_PER_PREFETCH: usize = 16;

struct Version {
    sequence: u64,
    value: Option<SharedSlice>,
}

struct History {
    latest: Version,
    /// Oldest first.
    #[expect(
        clippy::box_collection,
        reason = "most keys have one version, and this keeps their entries small"
    )]
    earlier: Option<Box<Vec<Version>>>,
}

impl History {
    fn at(&self, sequence: u64) -> Option<&Version> {
        if self.latest.sequence <= sequence {
            return Some(&self.latest);
        }
        let earlier = self.earlier.as_ref()?;
        earlier[..earlier.partition_point(|version| version.sequence <= sequence)].last()
    }
}

pub(in crate::wal) struct Recent {
    keys: RwLock<SortedMap<History>>,
    /// A Bloom filter with all of a key's bits in one word. Relaxed access is enough: a reader
    /// learns of a sequence number through a lock that the writer took after setting the bits.
    filter: Box<[AtomicU64]>,
    bytes: AtomicUsize,
}

impl Recent {
    /// `expected_bytes` sizes the filter, and is no limit.
    pub fn new(expected_bytes: usize) -> Self {
        let words = (expected_bytes / MUTATION_BYTES / 4).next_power_of_two();
        Self {
            keys: RwLock::new(SortedMap::new()),
            filter: (0..words).map(|_| AtomicU64::new(0)).collect(),
            bytes: AtomicUsize::new(0),
        }
    }

    /// Roughly the memory held; 0 exactly when it is empty.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn keys(&self) -> usize {
        self.keys.read().len()
    }

    #[inline]
    fn filter_bits(&self, hash: u64) -> (&AtomicU64, u64) {
        let bits = [40, 46, 52, 58].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        (&self.filter[hash as usize & (self.filter.len() - 1)], bits)
    }

    /// Adds a commit of `bytes`, whose `sequence` is above all earlier ones.
    pub fn insert(&self, sequence: u64, mutations: &[OwnedMutation], bytes: usize) {
        self.bytes.fetch_add(bytes, Relaxed);
        for run in mutations.chunks(MAX_KEYS_PER_LOCK) {
            let mut keys = self.keys.write();
            for nearby in run.chunks(KEYS_PER_PREFETCH) {
                for (key, _) in nearby {
                    keys.prefetch(key);
                }
                for (key, value) in nearby.iter().cloned() {
                    let (word, bits) = self.filter_bits(Bloom::hash(&key));
                    word.store(word.load(Relaxed) | bits, Relaxed);
                    let history = History { latest: Version { sequence, value }, earlier: None };
                    keys.insert(key, history, |history, new| {
                        let replaced = std::mem::replace(&mut history.latest, new.latest);
                        history.earlier.get_or_insert_default().push(replaced);
                    });
                }
            }
            RwLockWriteGuard::unlock_fair(keys);
        }
    }

    /// Prefetches the filter word of the key whose [`Bloom::hash`] is `hash`.
    pub fn prefetch(&self, hash: u64) {
        prefetch(self.filter_bits(hash).0);
    }

    /// The last change to `key` up to `sequence`, where `Some(None)` is a removal.
    #[inline]
    pub fn get(&self, key: &[u8], hash: u64, sequence: u64) -> Option<Option<SharedSlice>> {
        let (word, bits) = self.filter_bits(hash);
        if word.load(Relaxed) & bits != bits {
            return None;
        }
        Some(self.keys.read().get(key)?.at(sequence)?.value.clone())
    }

    /// The last change up to `sequence` of each key in `span`, which must not be empty.
    pub fn changes<'a>(&'a self, span: Span<'a>, direction: Direction, sequence: u64) -> MutationIter<'a> {
        let mut changes = MutationIter {
            recent: self,
            span,
            direction,
            sequence,
            resume: None,
            stride: 4,
            ready: Vec::new(),
        };
        changes.read_stride(span);
        changes
    }

    /// Visits the last change of each key, in key order. It blocks inserts.
    pub fn for_each_latest(&self, mut visit: impl FnMut(&[u8], Option<&SharedSlice>)) {
        self.keys.read().iter().for_each(|(key, history)| visit(key, history.latest.value.as_ref()));
    }
}

/// Copies mutations out of the map in growing batches, so that a short scan copies few.
pub(in crate::wal) struct MutationIter<'a> {
    recent: &'a Recent,
    span: Span<'a>,
    direction: Direction,
    sequence: u64,
    /// Where the unread part of the span starts, or ends in reverse. `None` once all is read.
    resume: Option<SharedSlice>,
    stride: usize,
    /// The next change is last.
    ready: Vec<(SharedSlice, Option<SharedSlice>)>,
}

impl Iterator for MutationIter<'_> {
    type Item = (SharedSlice, Option<SharedSlice>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() {
            let resume = self.resume.take()?;
            self.read_stride(match self.direction {
                Direction::Forward => Span { start: &resume, ..self.span },
                Direction::Reverse => Span { end: &resume, ..self.span },
            });
        }
        self.ready.pop()
    }
}

impl MutationIter<'_> {
    fn read_stride(&mut self, unread: Span<'_>) {
        let keys = self.recent.keys.read();
        let mut range = keys.range(unread, self.direction);
        let mut last = None;
        for (key, history) in range.by_ref().take(self.stride) {
            if let Some(version) = history.at(self.sequence) {
                self.ready.push((key.clone(), version.value.clone()));
            }
            last = Some(key);
        }
        self.resume = range.next().and_then(|(next, _)| match self.direction {
            Direction::Forward => Some(next.clone()),
            Direction::Reverse => last.cloned(),
        });
        self.ready.reverse();
        self.stride = (self.stride * 2).min(MAX_KEYS_PER_LOCK);
    }
}
