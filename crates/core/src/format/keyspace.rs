//! Where everything lives in the engine's one keyspace. `docs/internals/format.md` has the table.
//!
//! Every key starts with the varint number of its space. Varints are prefix-free, so no two spaces
//! overlap. Space 0 is the database's own, divided by a tag byte.

use cairnkv_engine::Span;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::ids::{Position, StoreId};
use crate::format::names::DROP_ROWS;
use crate::format::wire::{PutBytes, Reader};
use crate::protocol::change_layout::POSITION_BYTES;

/// The number of a run of keys. A number is used once: clearing a store gives it a new space.
pub type Space = u64;

/// An engine key, on the stack when it is of ordinary length.
pub type Key = SmallVec<[u8; 64]>;

pub const FIRST_SPACE: Space = 1;

/// Every key of a space, in keys relative to it. No encoded tuple starts with 0xff.
pub const WHOLE: Span<'static> = Span { start: &[], end: &[0xff] };

pub const META: &[u8] = b"\0m";
pub const RESTORING: &[u8] = b"\0u";
pub const STORES: Span<'static> = Span { start: b"\0c", end: b"\0d" };
pub const DICTIONARIES: Span<'static> = Span { start: b"\0d", end: b"\0e" };
pub const DROPS: Span<'static> = Span { start: b"\0g", end: b"\0h" };
pub const CHANGES: Span<'static> = Span { start: b"\0l", end: b"\0m" };
pub const PIECES: Span<'static> = Span { start: b"\0p", end: b"\0q" };
pub const RETIRED: Span<'static> = Span { start: b"\0r", end: b"\0s" };
pub const EXPIRIES: Span<'static> = Span { start: b"\0x", end: b"\0y" };
pub const COMPRESSION_DICTIONARIES: Span<'static> = Span { start: b"\0z", end: b"\0{" };
pub const SPACE_STATS: Span<'static> = Span { start: b"\0n", end: b"\0o" };

/// Ends the key of a pack of changes. Format 1 wrote a row for each change, without it.
const PACKED: u8 = b'p';

/// An owned [`Span`] of engine keys.
#[derive(Clone, Debug)]
pub struct Bounds {
    pub start: Key,
    pub end: Key,
}

impl Bounds {
    /// The keys of `span` inside `space`.
    pub fn within(space: Space, span: Span<'_>) -> Self {
        Self { start: row(space, span.start), end: row(space, span.end) }
    }

    /// The expiry entries whose time has come.
    pub fn due(now: u64) -> Self {
        Self { start: Key::from_slice(EXPIRIES.start), end: expiry(now + 1, &[]) }
    }

    pub fn span(&self) -> Span<'_> {
        Span { start: &self.start, end: &self.end }
    }
}

#[inline]
pub fn row(space: Space, key: &[u8]) -> Key {
    let mut row = Key::new();
    row.put_varint(space);
    row.put(key);
    row
}

/// The inverse of [`row`].
#[inline]
pub fn split(row: &[u8]) -> Option<(Space, &[u8])> {
    let mut reader = Reader(row);
    Some((reader.varint()?, reader.rest()))
}

/// Whether `row` is in space 0.
#[inline]
pub fn is_internal(row: &[u8]) -> bool {
    row.first() == Some(&0)
}

/// The least key above `key`.
pub fn after(key: &[u8]) -> Key {
    let mut next = Key::from_slice(key);
    next.push(0);
    next
}

fn numbered(tag: &[u8], number: u64) -> Key {
    let mut key = Key::from_slice(tag);
    key.put(&number.to_be_bytes());
    key
}

/// The store id or space that a key of space 0 is about.
pub fn number_of(key: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(key.get(2..10)?.try_into().ok()?))
}

pub fn store(id: StoreId) -> Key {
    numbered(STORES.start, id.0)
}

/// The row that would remember the drop of this name.
pub fn drops(name: &str) -> Key {
    numbered(DROPS.start, xxh3_64(name.as_bytes()) % DROP_ROWS)
}

pub fn dictionary(id: StoreId, name: u32) -> Key {
    let mut key = numbered(DICTIONARIES.start, id.0);
    key.put(&name.to_be_bytes());
    key
}

pub fn compression_dictionary(id: StoreId, number: u32) -> Key {
    let mut key = numbered(COMPRESSION_DICTIONARIES.start, id.0);
    key.put(&number.to_be_bytes());
    key
}

/// The inverse of [`dictionary`] and of [`compression_dictionary`].
pub fn split_dictionary(key: &[u8]) -> Option<(StoreId, u32)> {
    Some((StoreId(number_of(key)?), u32::from_be_bytes(key.get(10..)?.try_into().ok()?)))
}

/// The row of the change log whose pack ends at `last`. The log's rows above it hold only later changes.
pub fn change_pack(last: Position) -> Key {
    let mut key = Key::from_slice(CHANGES.start);
    key.put(&last.to_bytes());
    key.put_u8(PACKED);
    key
}

/// The last position in a row of the change log, and whether the row is a pack.
pub fn split_change(key: &[u8]) -> Option<(Position, bool)> {
    let (position, suffix) = key.strip_prefix(CHANGES.start)?.split_at_checked(POSITION_BYTES)?;
    matches!(suffix, [] | [PACKED]).then_some((Position::from_bytes(position)?, !suffix.is_empty()))
}

pub fn space_stats(space: Space) -> Key {
    numbered(SPACE_STATS.start, space)
}

pub fn piece(row: &[u8], number: u32) -> Key {
    let mut key = Key::from_slice(PIECES.start);
    key.put(row);
    key.put(&number.to_be_bytes());
    key
}

/// The row that an expiry entry or a piece belongs to.
pub fn owner_of(key: &[u8]) -> Option<&[u8]> {
    match key.strip_prefix(PIECES.start) {
        Some(rest) => rest.split_last_chunk::<4>().map(|(row, _)| row),
        None => split_expiry(key).map(|(_, row)| row),
    }
}

pub fn retired(space: Space) -> Key {
    numbered(RETIRED.start, space)
}

pub fn expiry(at: u64, row: &[u8]) -> Key {
    let mut key = Key::from_slice(EXPIRIES.start);
    key.put_time(at);
    key.put(row);
    key
}

/// The inverse of [`expiry`].
pub fn split_expiry(key: &[u8]) -> Option<(u64, &[u8])> {
    let mut reader = Reader(key.strip_prefix(EXPIRIES.start)?);
    Some((reader.time()?, reader.rest()))
}
