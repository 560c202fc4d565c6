//! Finds a cache entry's place by its hash, in one look at memory.
//!
//! A general hash table costs two, since it must hold whatever it is given. This one is as wide as
//! a cache line and never probes further: where a line is full, an entry gives way.

use cairnkv_engine::prefetch;

const WAYS: usize = 8;
/// At this many entries a line, about one in a hundred has had to give way.
const MOST_PER_LINE: usize = WAYS / 2;

/// Where an entry lies in its shard.
pub type Place = u32;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line {
    /// Zero marks a free way.
    hashes: [u32; WAYS],
    places: [Place; WAYS],
}

#[derive(Default)]
pub struct Index {
    lines: Vec<Line>,
    len: usize,
}

/// The lowest bit marks a way as taken; the others choose the line.
#[inline]
fn tag(hash: u32) -> u32 {
    hash | 1
}

impl Index {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.lines.len() * size_of::<Line>()
    }

    /// The bytes that the next insertion would add.
    pub fn next_growth(&self) -> usize {
        if self.len < self.lines.len() * MOST_PER_LINE { 0 } else { self.bytes().max(size_of::<Line>()) }
    }

    #[inline]
    fn line_of(&self, hash: u32) -> usize {
        (hash >> 1) as usize & self.lines.len().wrapping_sub(1)
    }

    /// Starts to fetch from memory what [`Index::get`] looks at.
    #[inline]
    pub fn expect(&self, hash: u32) {
        prefetch(self.lines.as_ptr().wrapping_add(self.line_of(hash)));
    }

    /// The one entry with this hash. It may belong to another key.
    #[inline]
    pub fn get(&self, hash: u32) -> Option<Place> {
        let line = self.lines.get(self.line_of(hash))?;
        line.hashes.iter().position(|held| *held == tag(hash)).map(|way| line.places[way])
    }

    /// Returns the place of the entry that gave way, if one did.
    pub fn insert(&mut self, hash: u32, place: Place, may_grow: bool) -> Option<Place> {
        if self.lines.is_empty() || may_grow && self.next_growth() > 0 {
            self.grow();
        }
        let at = self.line_of(hash);
        let line = &mut self.lines[at];
        let way_of = |wanted| line.hashes.iter().position(|held| *held == wanted);
        let way = way_of(tag(hash)).or_else(|| way_of(0)).unwrap_or((hash >> 29) as usize);
        let displaced = (line.hashes[way] != 0).then_some(line.places[way]);
        (line.hashes[way], line.places[way]) = (tag(hash), place);
        self.len += usize::from(displaced.is_none());
        displaced
    }

    pub fn remove(&mut self, hash: u32) {
        let at = self.line_of(hash);
        let held =
            self.lines.get_mut(at).and_then(|line| line.hashes.iter_mut().find(|held| **held == tag(hash)));
        if let Some(held) = held {
            *held = 0;
            self.len -= 1;
        }
    }

    /// Each line splits in two, so nothing gives way.
    fn grow(&mut self) {
        let doubled = Self { lines: vec![Line::default(); (2 * self.lines.len()).max(1)], len: 0 };
        for line in std::mem::replace(self, doubled).lines {
            for (hash, place) in line.hashes.into_iter().zip(line.places).filter(|(hash, _)| *hash != 0) {
                self.insert(hash, place, false);
            }
        }
    }
}
