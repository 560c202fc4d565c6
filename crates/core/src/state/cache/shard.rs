//! One shard of the record cache. Entries are appended to segments, so admitting one allocates nothing.
//!
//! Eviction is CLOCK, an approximation of LRU: the oldest segment is compacted, and keeps only the
//! entries that were read since they entered it.

use std::collections::VecDeque;

use cairnkv_engine::prefetch_span;

use super::doorkeeper::Doorkeeper;
use super::index::{Index, Place};

const ALIGNMENT: usize = 8;
const MAX_SEGMENT_BYTES: usize = 256 << 10;
/// A [`Place`] is a segment's number above an aligned offset.
const OFFSET_BITS: u32 = (MAX_SEGMENT_BYTES / ALIGNMENT).ilog2();
const MAX_SEGMENTS: usize = 1 << (Place::BITS - OFFSET_BITS);

/// An entry is its hash (4 bytes), the lengths of its row (2) and its record (2), its state (1),
/// and then the row and the record.
const HEADER_BYTES: usize = 9;
const STATE: usize = 8;
/// How many bytes from the start of an entry are prefetched.
const FETCHED_BYTES: usize = 192;
/// The doorkeeper has a slot for this much of the shard, so a row must recur within a fraction of its turnover.
const BYTES_PER_DOORKEEPER_SLOT: usize = 256;
/// A lookup that misses costs about a quarter of what a hit saves over a mapped tree. So a full shard that
/// hits less often than that is searched only for rows that recur.
const MIN_HIT_RATE: f32 = 0.25;
/// The weight of the last lookup in the hit rate.
const HIT_RATE_WEIGHT: f32 = 1.0 / 256.0;
const DEAD: u8 = 0;
const UNUSED: u8 = 1;
const USED: u8 = 2;

#[repr(align(128))]
pub struct Shard {
    index: Index,
    segments: Vec<Vec<u8>>,
    /// The segments in use, oldest first. Entries go into the last.
    order: VecDeque<usize>,
    live_bytes: usize,
    segment_bytes: usize,
    max_bytes: usize,
    doorkeeper: Doorkeeper,
    /// Of the recent lookups.
    hit_rate: f32,
    pub hits: u64,
    pub misses: u64,
}

struct Header {
    hash: u32,
    row_len: usize,
    sealed_len: usize,
}

impl Header {
    #[inline]
    fn of(entry: &[u8]) -> Self {
        Self {
            hash: u32::from_ne_bytes([entry[0], entry[1], entry[2], entry[3]]),
            row_len: u16::from_ne_bytes([entry[4], entry[5]]).into(),
            sealed_len: u16::from_ne_bytes([entry[6], entry[7]]).into(),
        }
    }

    #[inline]
    fn entry_len(&self) -> usize {
        (HEADER_BYTES + self.row_len + self.sealed_len).next_multiple_of(ALIGNMENT)
    }
}

fn place_of(segment: usize, offset: usize) -> Place {
    (segment << OFFSET_BITS | (offset / ALIGNMENT)) as Place
}

impl Shard {
    pub fn new(max_bytes: usize) -> Self {
        let segment_bytes = (max_bytes / 8).min(MAX_SEGMENT_BYTES);
        let max_bytes = max_bytes.min((MAX_SEGMENTS - 1).saturating_mul(MAX_SEGMENT_BYTES));
        let (index, segments, order) = Default::default();
        Self {
            index,
            segments,
            order,
            live_bytes: 0,
            segment_bytes,
            max_bytes,
            doorkeeper: Doorkeeper::new(max_bytes / BYTES_PER_DOORKEEPER_SLOT),
            hit_rate: 1.0,
            hits: 0,
            misses: 0,
        }
    }

    pub fn entries(&self) -> usize {
        self.index.len()
    }

    pub fn bytes(&self) -> usize {
        self.index.bytes() + self.segments.len() * self.segment_bytes
    }

    pub fn clear(&mut self) {
        *self = Self { hits: self.hits, misses: self.misses, ..Self::new(self.max_bytes) };
    }

    #[inline]
    fn at(&mut self, place: Place) -> &mut [u8] {
        let offset = (place & ((1 << OFFSET_BITS) - 1)) as usize * ALIGNMENT;
        &mut self.segments[(place >> OFFSET_BITS) as usize][offset..]
    }

    #[inline]
    fn find(&mut self, hash: u32, row: &[u8]) -> Option<(&mut [u8], Header)> {
        self.entry_of(self.index.get(hash)?, row)
    }

    /// The entry at `place`, unless it is that of another row with the same hash.
    #[inline]
    fn entry_of(&mut self, place: Place, row: &[u8]) -> Option<(&mut [u8], Header)> {
        let entry = self.at(place);
        prefetch_span(entry.as_ptr(), FETCHED_BYTES);
        let header = Header::of(entry);
        (entry[HEADER_BYTES..][..header.row_len] == *row).then_some((entry, header))
    }

    /// Prefetches the bucket of `hash`.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u32) {
        self.index.prefetch(hash);
    }

    /// Prefetches the entry that has `hash`, and returns whether there is one.
    #[inline]
    pub fn prefetch_entry(&mut self, hash: u32) -> bool {
        self.index.get(hash).map(|place| prefetch_span(self.at(place).as_ptr(), FETCHED_BYTES)).is_some()
    }

    /// The sealed record of `row`, which now counts as used.
    #[inline]
    pub fn touch(&mut self, hash: u32, row: &[u8]) -> Option<&[u8]> {
        let place = self.index.get(hash);
        self.hit_rate += (f32::from(place.is_some()) - self.hit_rate) * HIT_RATE_WEIGHT;
        // Subnormal numbers are slow.
        self.hit_rate = self.hit_rate.max(HIT_RATE_WEIGHT);
        let (entry, header) = self.entry_of(place?, row)?;
        if entry[STATE] != USED {
            entry[STATE] = USED;
        }
        Some(&entry[HEADER_BYTES + header.row_len..][..header.sealed_len])
    }

    /// The sealed record of `row`, which does not count as a use.
    pub fn peek(&mut self, hash: u32, row: &[u8]) -> Option<&[u8]> {
        self.find(hash, row)
            .map(|(entry, header)| &entry[HEADER_BYTES + header.row_len..][..header.sealed_len])
    }

    /// Whether a row and its record are small enough to be held, if they have about this many bytes.
    pub fn would_admit(&self, bytes: usize) -> bool {
        bytes < self.segment_bytes / 8
    }

    /// Replaces or removes the entry for `row`, if there is one.
    pub fn refresh(&mut self, hash: u32, row: &[u8], sealed: Option<&[u8]>) {
        let Some((entry, old)) = self.find(hash, row) else { return };
        if let Some(sealed) = sealed
            && (Header { sealed_len: sealed.len(), ..old }).entry_len() == old.entry_len()
        {
            entry[6..STATE].copy_from_slice(&(sealed.len() as u16).to_ne_bytes());
            return entry[HEADER_BYTES + row.len()..][..sealed.len()].copy_from_slice(sealed);
        }
        entry[STATE] = DEAD;
        self.live_bytes -= old.entry_len();
        self.index.remove(hash);
        if let Some(sealed) = sealed {
            self.insert(hash, row, sealed);
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        let allocated = self.segments.len() * self.segment_bytes;
        self.bytes() + self.segment_bytes > self.max_bytes && 4 * self.live_bytes >= 3 * allocated
    }

    /// Whether a lookup is likely to cost more than it saves, where a miss is cheap.
    #[inline]
    pub fn seldom_hits(&self) -> bool {
        self.hit_rate < MIN_HIT_RATE && self.is_full()
    }

    /// Whether to insert the record of a user's read, if it is missing. Evicting costs more than the miss itself.
    #[inline]
    pub fn admits(&mut self, hash: u32) -> bool {
        !self.is_full() || self.doorkeeper.note(hash)
    }

    /// Admits a record, unless it is large: then a copy would save little, and push out much.
    pub fn insert(&mut self, hash: u32, row: &[u8], sealed: &[u8]) {
        let len = Header { hash, row_len: row.len(), sealed_len: sealed.len() }.entry_len();
        if len > self.segment_bytes / 8 {
            return;
        }
        let number = self.segment_with_room(len);
        let segment = &mut self.segments[number];
        let offset = segment.len();
        let [row_len, sealed_len] = [row, sealed].map(|bytes| (bytes.len() as u16).to_ne_bytes());
        for part in [&hash.to_ne_bytes()[..], &row_len, &sealed_len, &[UNUSED], row, sealed] {
            segment.extend_from_slice(part);
        }
        segment.resize(offset + len, 0);
        self.live_bytes += len;
        let may_grow = self.bytes() + self.index.next_growth() <= self.max_bytes;
        if let Some(displaced) = self.index.insert(hash, place_of(number, offset), may_grow) {
            let entry = self.at(displaced);
            entry[STATE] = DEAD;
            self.live_bytes -= Header::of(entry).entry_len();
        }
    }

    fn segment_with_room(&mut self, len: usize) -> usize {
        loop {
            match self.order.back() {
                Some(&last) if self.segments[last].len() + len <= self.segment_bytes => return last,
                _ => {}
            }
            let is_full = self.bytes() + self.segment_bytes > self.max_bytes;
            // Otherwise overwriting a few records would fill the whole budget with dead entries.
            let is_mostly_dead = 2 * self.live_bytes < self.segments.len() * self.segment_bytes;
            let number = match (is_full || is_mostly_dead).then(|| self.order.pop_front()).flatten() {
                Some(oldest) => self.compact_segment(oldest, if is_mostly_dead { UNUSED } else { USED }),
                None => {
                    self.segments.push(Vec::with_capacity(self.segment_bytes));
                    self.segments.len() - 1
                }
            };
            self.order.push_back(number);
        }
    }

    /// Packs the entries of a segment whose state is at least `kept` at its start, and drops the others.
    fn compact_segment(&mut self, number: usize, kept: u8) -> usize {
        let segment = &mut self.segments[number];
        let (mut from, mut to) = (0, 0);
        while from < segment.len() {
            let (header, state) = (Header::of(&segment[from..]), segment[from + STATE]);
            let len = header.entry_len();
            if state >= kept {
                segment.copy_within(from..from + len, to);
                segment[to + STATE] = if kept == USED { UNUSED } else { state };
                self.index.insert(header.hash, place_of(number, to), false);
                to += len;
            } else if state != DEAD {
                self.index.remove(header.hash);
                self.live_bytes -= len;
            }
            from += len;
        }
        segment.truncate(to);
        number
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn hash_of(key: u32) -> u32 {
        xxhash_rust::xxh3::xxh3_64(&key.to_le_bytes()) as u32
    }

    #[test]
    fn it_gives_the_last_value_or_none_and_stays_in_its_budget() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut shard, mut model, mut hits) = (Shard::new(64 << 10), HashMap::new(), 0);
        for _ in 0..200_000 {
            let key = random.u32(..2000);
            // Few enough hashes that keys share them.
            let (hash, row) = (hash_of(key % 1900), key.to_le_bytes());
            let value = vec![random.u8(..); random.usize(..100)];
            match random.u8(..8) {
                0 => shard.refresh(hash, &row, model.remove(&key).and(None)),
                1 | 2 => shard.refresh(hash, &row, Some(model.entry(key).insert_entry(value).get())),
                _ => match (shard.touch(hash, &row), model.get(&key)) {
                    (None, Some(value)) => shard.insert(hash, &row, value),
                    (found, expected) => {
                        assert_eq!(found, expected.map(Vec::as_slice));
                        hits += usize::from(found.is_some());
                    }
                },
            }
            assert!(shard.bytes() <= 64 << 10);
        }
        assert!(hits > 10_000, "only {hits} hits");
    }

    #[test]
    fn an_entry_in_use_outlives_a_flood_of_others() {
        let mut shard = Shard::new(64 << 10);
        shard.insert(hash_of(0), b"hot", b"value");
        shard.insert(hash_of(1), b"cold", b"value");
        for key in 2..2000 {
            shard.insert(hash_of(key), &key.to_le_bytes(), &[0; 400]);
            assert!(shard.touch(hash_of(0), b"hot").is_some());
        }
        assert!(shard.touch(hash_of(1), b"cold").is_none());
    }

    /// Reads as the cache does, and gives the number of hits.
    fn read_all(shard: &mut Shard, keys: impl Iterator<Item = u32>) -> usize {
        let read = |key: &u32| {
            let is_hit = shard.touch(hash_of(*key), &key.to_le_bytes()).is_some();
            if !is_hit && shard.admits(hash_of(*key)) {
                shard.insert(hash_of(*key), &key.to_le_bytes(), &[0; 100]);
            }
            is_hit
        };
        keys.filter(read).count()
    }

    #[test]
    fn it_admits_every_record_until_it_is_full_and_then_those_that_recur() {
        let mut shard = Shard::new(64 << 10);
        assert!(read_all(&mut shard, (0..300).chain(0..300)) > 280);
        read_all(&mut shard, 300..100_000);
        assert!(shard.seldom_hits());
        assert!(read_all(&mut shard, 0..300) > 250);
        assert!(read_all(&mut shard, (200_000..200_020).cycle().take(400)) > 300);
        assert!(!shard.seldom_hits());
    }

    #[test]
    fn overwriting_a_few_records_does_not_fill_the_budget() {
        let mut shard = Shard::new(64 << 20);
        shard.insert(1, b"key", b"");
        for round in 0..100_000 {
            shard.refresh(1, b"key", Some(&[0; 1000][..round % 2 * 1000]));
        }
        assert!(shard.bytes() < 1 << 20);
    }
}
