//! Finds a cache entry's place by its hash, with one memory access.
//!
//! A general hash table needs two, since it must keep every entry. Here a bucket is one cache line and
//! a lookup never probes further: inserting into a full bucket evicts an entry.

use cairnkv_engine::prefetch;

const WAYS: usize = 8;
/// At this many entries per bucket, about one entry in a hundred has been evicted.
const MAX_PER_BUCKET: usize = WAYS / 2;

/// Where an entry lies in its shard.
pub type Place = u32;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    /// Zero marks a free way.
    hashes: [u32; WAYS],
    places: [Place; WAYS],
}

#[derive(Default)]
pub struct Index {
    buckets: Vec<Bucket>,
    len: usize,
}

/// The lowest bit marks a way as taken; the others choose the bucket.
#[inline]
fn tag(hash: u32) -> u32 {
    hash | 1
}

impl Index {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.buckets.len() * size_of::<Bucket>()
    }

    /// The bytes that the next insertion would add.
    pub fn next_growth(&self) -> usize {
        if self.len < self.buckets.len() * MAX_PER_BUCKET { 0 } else { self.bytes().max(size_of::<Bucket>()) }
    }

    #[inline]
    fn bucket_of(&self, hash: u32) -> usize {
        (hash >> 1) as usize & self.buckets.len().wrapping_sub(1)
    }

    /// Prefetches the bucket that [`Index::get`] reads.
    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.bucket_of(hash)));
    }

    /// The one entry with this hash. It may belong to another key.
    #[inline]
    pub fn get(&self, hash: u32) -> Option<Place> {
        let bucket = self.buckets.get(self.bucket_of(hash))?;
        bucket.hashes.iter().position(|held| *held == tag(hash)).map(|way| bucket.places[way])
    }

    /// Returns the place of the entry that was evicted, if any.
    pub fn insert(&mut self, hash: u32, place: Place, may_grow: bool) -> Option<Place> {
        if self.buckets.is_empty() || may_grow && self.next_growth() > 0 {
            self.grow();
        }
        let at = self.bucket_of(hash);
        let bucket = &mut self.buckets[at];
        let way_of = |wanted| bucket.hashes.iter().position(|held| *held == wanted);
        let way = way_of(tag(hash)).or_else(|| way_of(0)).unwrap_or((hash >> 29) as usize);
        let displaced = (bucket.hashes[way] != 0).then_some(bucket.places[way]);
        (bucket.hashes[way], bucket.places[way]) = (tag(hash), place);
        self.len += usize::from(displaced.is_none());
        displaced
    }

    pub fn remove(&mut self, hash: u32) {
        let at = self.bucket_of(hash);
        let held = self
            .buckets
            .get_mut(at)
            .and_then(|bucket| bucket.hashes.iter_mut().find(|held| **held == tag(hash)));
        if let Some(held) = held {
            *held = 0;
            self.len -= 1;
        }
    }

    /// Each bucket splits in two, so nothing is evicted.
    fn grow(&mut self) {
        let doubled = Self { buckets: vec![Bucket::default(); (2 * self.buckets.len()).max(1)], len: 0 };
        for bucket in std::mem::replace(self, doubled).buckets {
            for (hash, place) in bucket.hashes.into_iter().zip(bucket.places).filter(|(hash, _)| *hash != 0) {
                self.insert(hash, place, false);
            }
        }
    }
}
