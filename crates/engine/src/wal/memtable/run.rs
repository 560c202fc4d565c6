//! A sorted run: the last change of each of its keys, packed in memory or in a mapped scratch file.
//!
//! Its bytes are the entries in key order, and then the offset of each as a `u64`. An entry is the length of its
//! key, a tag and a checksum, each a `u32`, followed by the key and an inline value. No other process reads them, and after a
//! crash the log replaces them.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::sorted_map::{KeyPrefix, prefix_of};
use crate::disk::Map;
use crate::wal::bloom::Bloom;
use crate::wal::shared_slice::SharedSlice;
use crate::{Result, prefetch};

/// A larger value stays where it is in memory. It fills much of a page alone, so gathering more would gain little.
pub(super) const MAX_INLINE_BYTES: usize = 1024;
/// The tag of a removal. A tag up to [`MAX_INLINE_BYTES`] is a length.
pub(super) const REMOVAL: u32 = u32::MAX;
/// The tag of the first large value, from which the others count on.
pub(super) const FIRST_LARGE: u32 = 1 << 11;
pub(super) const KEYS_PER_FENCE: usize = 16;

#[derive(Clone, Copy)]
pub(in crate::wal) enum Value<'a> {
    Removed,
    Inline(&'a [u8]),
    Large(&'a SharedSlice),
}

impl<'a> Value<'a> {
    pub(super) fn of(value: Option<&'a SharedSlice>) -> Self {
        match value {
            None => Self::Removed,
            Some(value) if value.len() > MAX_INLINE_BYTES => Self::Large(value),
            Some(value) => Self::Inline(value),
        }
    }

    #[inline]
    pub fn bytes(self) -> Option<&'a [u8]> {
        match self {
            Self::Removed => None,
            Self::Inline(value) => Some(value),
            Self::Large(value) => Some(value),
        }
    }
}

pub(super) enum Storage {
    Memory(Vec<u8>),
    Mapped { map: Map, bytes: usize, checksum: u64 },
}

pub(in crate::wal) struct Run {
    pub(super) storage: Storage,
    pub(super) keys: usize,
    /// The prefix of one key in [`KEYS_PER_FENCE`], so that a search reads little of the entries.
    pub(super) fences: Vec<KeyPrefix>,
    pub(super) filter: Bloom,
    pub(super) large_values: Vec<SharedSlice>,
    /// Whether an entry did not parse, which takes a disk that returns other bytes than it was given.
    pub(super) is_malformed: AtomicBool,
}

impl Run {
    #[inline]
    fn data(&self) -> &[u8] {
        match &self.storage {
            Storage::Memory(data) => data,
            Storage::Mapped { map, bytes, .. } => map.get(0, *bytes).unwrap_or_default(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.data().len()
    }

    /// The process's memory that it holds, without its large values.
    pub(super) fn memory(&self) -> usize {
        let data = if let Storage::Memory(data) = &self.storage { data.len() } else { 0 };
        data + size_of_val(&self.fences[..]) + self.filter.bytes()
    }

    /// Fails if any read so far may have been wrong, so it must follow each read.
    #[inline]
    pub fn check(&self) -> Result<()> {
        let is_lost = matches!(&self.storage, Storage::Mapped { map, .. } if map.is_lost());
        if is_lost || self.is_malformed.load(Relaxed) { Err(unreadable().into()) } else { Ok(()) }
    }

    /// Checks all its bytes, before they are copied to a place where the log cannot correct them.
    pub(super) fn verify(&self) -> Result<()> {
        if matches!(&self.storage, Storage::Mapped { checksum, .. } if *checksum != crate::checksum(self.data(), 0))
        {
            self.is_malformed.store(true, Relaxed);
        }
        self.check()
    }

    #[inline]
    fn tail_at(&self, index: usize) -> Option<&[u8]> {
        let data = self.data();
        let offset = data.get(data.len().checked_sub((self.keys - index) * 8)?..)?.first_chunk()?;
        data.get(usize::try_from(u64::from_ne_bytes(*offset)).ok()?..)
    }

    #[inline]
    fn parse(&self, index: usize) -> Option<(&[u8], Value<'_>)> {
        let (key_bytes, rest) = self.tail_at(index)?.split_first_chunk()?;
        let (tag, rest) = rest.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u32::from_ne_bytes(*key_bytes) as usize)?;
        let tag = u32::from_ne_bytes(*tag);
        if matches!(self.storage, Storage::Mapped { .. })
            && *checksum != entry_checksum(index, key, tag).to_ne_bytes()
        {
            return None;
        }
        let value = match tag {
            REMOVAL => Value::Removed,
            tag @ FIRST_LARGE.. => Value::Large(self.large_values.get((tag - FIRST_LARGE) as usize)?),
            length => Value::Inline(rest.get(..length as usize)?),
        };
        Some((key, value))
    }

    #[inline]
    pub(super) fn entry(&self, index: usize) -> (&[u8], Value<'_>) {
        self.parse(index).unwrap_or_else(|| {
            self.is_malformed.store(true, Relaxed);
            (&[], Value::Removed)
        })
    }

    /// How many of its keys are below `key`.
    pub(super) fn rank(&self, key: &[u8]) -> usize {
        let prefix = prefix_of(key);
        let below = self.fences.partition_point(|fence| *fence < prefix);
        let ties = match self.fences.get(below) {
            Some(fence) if *fence == prefix => self.fences[below..].partition_point(|fence| *fence == prefix),
            _ => 0,
        };
        let Range { mut start, mut end } =
            below.saturating_sub(1) * KEYS_PER_FENCE..((below + ties) * KEYS_PER_FENCE).min(self.keys);
        if end - start <= KEYS_PER_FENCE {
            (start..end).filter_map(|index| self.tail_at(index)).for_each(|entry| prefetch(entry.as_ptr()));
        }
        while start < end {
            let middle = start.midpoint(end);
            if self.entry(middle).0 < key { start = middle + 1 } else { end = middle }
        }
        start
    }

    /// Prefetches what [`Run::get`] reads for a key that the run lacks.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        self.filter.prefetch(hash);
    }

    /// The change to `key`, whose [`Bloom::hash`] is `hash`.
    #[inline]
    pub fn get(&self, key: &[u8], hash: u64) -> Result<Option<Value<'_>>> {
        if !self.filter.may_hold(hash) {
            return Ok(None);
        }
        let entry = Some(self.rank(key)).filter(|rank| *rank < self.keys).map(|rank| self.entry(rank));
        let value = entry.filter(|(found, _)| *found == key).map(|(_, value)| value);
        self.check().map(|()| value)
    }
}

/// A wrong key or tag would let an older value of the tree show through. A value has its record's own checksum.
#[inline]
pub(super) fn entry_checksum(index: usize, key: &[u8], tag: u32) -> u32 {
    crate::checksum(key, (index as u64) << 32 | u64::from(tag)) as u32 | 1
}

#[cold]
fn unreadable() -> io::Error {
    io::Error::other("a scratch file could not be read back; reopen the database, whose log has every commit")
}
