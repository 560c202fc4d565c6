//! The commits that the tree does not hold yet: sorted, with every version of every key.
//!
//! One thread inserts while any number read. A reader names a sequence number and sees nothing
//! later, so a commit may go in piece by piece, and no lock is held while a caller's code runs.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{RwLock, RwLockWriteGuard};
use xxhash_rust::xxh3::xxh3_64;

use crate::tree::Change;
use crate::{Batch, Bytes, Direction, Span};

/// What a mutation costs beyond its bytes: its share of a node and two allocations. It exceeds the
/// log's framing, so one bound limits the memory, the mutations and the log alike.
const MUTATION_BYTES: usize = 160;
/// The most keys handled under one hold of the lock.
const KEYS_PER_HOLD: usize = 256;

/// Sorts as its bytes do, but mostly without following the pointer to them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    head: (u64, u64),
    bytes: Bytes,
}

impl Key {
    fn new(bytes: Bytes) -> Self {
        let mut padded = [0; 16];
        let length = bytes.len().min(16);
        padded[..length].copy_from_slice(&bytes[..length]);
        let head = u128::from_be_bytes(padded);
        Self { head: ((head >> 64) as u64, head as u64), bytes }
    }
}

struct Version {
    sequence: u64,
    value: Option<Bytes>,
}

struct History {
    latest: Version,
    /// Oldest first.
    #[expect(clippy::box_collection, reason = "most keys have one version, and small nodes insert faster")]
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

pub(super) struct Memtable {
    keys: RwLock<BTreeMap<Key, History>>,
    /// A Bloom filter with all of a key's bits in one word. Relaxed access is enough: a reader
    /// learns of a sequence number through a lock that the writer took after setting the bits.
    filter: Box<[AtomicU64]>,
    bytes: AtomicUsize,
}

impl Memtable {
    /// `expected_bytes` sizes the filter, and is no limit.
    pub fn new(expected_bytes: usize) -> Self {
        let words = (expected_bytes / MUTATION_BYTES / 4).next_power_of_two();
        Self {
            keys: RwLock::default(),
            filter: (0..words).map(|_| AtomicU64::new(0)).collect(),
            bytes: AtomicUsize::new(0),
        }
    }

    /// Roughly the memory held; 0 exactly when empty.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    fn filter_bits(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = xxh3_64(key);
        let bits = [40, 46, 52, 58].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        (&self.filter[hash as usize & (self.filter.len() - 1)], bits)
    }

    /// Adds a commit whose `sequence` is above all earlier ones.
    pub fn insert(&self, sequence: u64, batch: Batch) {
        let mut bytes = 0;
        let mut keys = self.keys.write();
        for (index, (key, value)) in batch.into_iter().enumerate() {
            bytes += MUTATION_BYTES + key.len() + value.as_ref().map_or(0, |value| value.len());
            let (word, bits) = self.filter_bits(&key);
            word.store(word.load(Relaxed) | bits, Relaxed);
            let latest = Version { sequence, value };
            match keys.entry(Key::new(key)) {
                Entry::Vacant(entry) => {
                    entry.insert(History { latest, earlier: None });
                }
                Entry::Occupied(entry) => {
                    let history = entry.into_mut();
                    history
                        .earlier
                        .get_or_insert_default()
                        .push(std::mem::replace(&mut history.latest, latest));
                }
            }
            if (index + 1) % KEYS_PER_HOLD == 0 {
                RwLockWriteGuard::bump(&mut keys);
            }
        }
        self.bytes.fetch_add(bytes, Relaxed);
    }

    /// The last change to `key` up to `sequence`, where `Some(None)` is a removal.
    pub fn get(&self, key: &[u8], sequence: u64) -> Option<Option<Bytes>> {
        let (word, bits) = self.filter_bits(key);
        if word.load(Relaxed) & bits != bits {
            return None;
        }
        let wanted = Key::new(key.into());
        Some(self.keys.read().get(&wanted)?.at(sequence)?.value.clone())
    }

    /// The last change up to `sequence` of each key in `span`, which must not be empty.
    pub fn changes(&self, span: Span<'_>, direction: Direction, sequence: u64) -> Changes<'_> {
        let bounds =
            (Bound::Included(Key::new(span.start.into())), Bound::Excluded(Key::new(span.end.into())));
        Changes { memtable: self, direction, sequence, unread: Some(bounds), stride: 4, ready: Vec::new() }
    }

    /// Lends out the number of keys and their last changes, in order. Inserts would wait meanwhile,
    /// so this is for a frozen memtable.
    pub fn with_latest<T>(&self, read: impl FnOnce(usize, &mut dyn Iterator<Item = Change<'_>>) -> T) -> T {
        let keys = self.keys.read();
        read(
            keys.len(),
            &mut keys.iter().map(|(key, history)| (&*key.bytes, history.latest.value.as_deref())),
        )
    }
}

/// Copies changes out in growing strides, so that a short scan pays for few.
pub(super) struct Changes<'a> {
    memtable: &'a Memtable,
    direction: Direction,
    sequence: u64,
    unread: Option<(Bound<Key>, Bound<Key>)>,
    stride: usize,
    /// The next change is last.
    ready: Vec<(Bytes, Option<Bytes>)>,
}

impl Changes<'_> {
    /// Takes the next change, if there is one and its key is `wanted`.
    #[inline]
    pub fn next_if(&mut self, wanted: impl FnOnce(&[u8]) -> bool) -> Option<(Bytes, Option<Bytes>)> {
        while self.ready.is_empty() {
            let bounds = self.unread.take()?;
            self.read_stride(bounds);
        }
        self.ready.pop_if(|(key, _)| wanted(key))
    }

    fn read_stride(&mut self, (start, end): (Bound<Key>, Bound<Key>)) {
        let keys = self.memtable.keys.read();
        let mut range = keys.range::<Key, _>((start.as_ref(), end.as_ref()));
        let mut step = || match self.direction {
            Direction::Forward => range.next(),
            Direction::Reverse => range.next_back(),
        };
        for (key, history) in std::iter::from_fn(&mut step).take(self.stride) {
            if let Some(version) = history.at(self.sequence) {
                self.ready.push((key.bytes.clone(), version.value.clone()));
            }
        }
        self.unread = step().map(|(next, _)| match self.direction {
            Direction::Forward => (Bound::Included(next.clone()), end),
            Direction::Reverse => (start, Bound::Included(next.clone())),
        });
        self.ready.reverse();
        self.stride = (self.stride * 2).min(KEYS_PER_HOLD);
    }
}
