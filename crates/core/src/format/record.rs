//! The envelope around every value in the engine, the database's own included.
//!
//! Its checksum covers the key too, so a value that turns up under the wrong key is noticed.

use cairnkv_engine::Bytes;
use smallvec::SmallVec;

use crate::format::key_text;
use crate::format::store_version::StoreVersion;
use crate::format::wire::{PutBytes, Reader};
use crate::{Error, Result};

const EXPIRES: u8 = 0x01;
const INDEXED: u8 = 0x02;
const COMPRESSED: u8 = 0x04;
const STUB: u8 = 0x08;
/// The flags' high bits hold the dictionary's number up to this, and a varint holds the rest.
const MAX_INLINE_DICTIONARY: u32 = 15;

const CHECKSUM_BYTES: usize = 4;

/// A stored value with what the database knows about it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record<'a> {
    /// The sequence number of the commit that wrote it; 0 for a transaction's own pending write.
    pub version: u64,
    /// When it ceases to exist, in milliseconds since the Unix epoch.
    pub expires_at: Option<u64>,
    /// The table that its codec needs to decode it, or 0. A [`View`](crate::View) gives the table's
    /// name; what is stored is its number in the store's list, which is shorter.
    pub dictionary: u32,
    /// The shape of its value.
    pub store_version: StoreVersion,
    /// Its index entries, packed.
    pub entries: &'a [u8],
    /// Whether `value` is compressed. It never is in a record that a [`View`](crate::View) gives.
    pub is_compressed: bool,
    /// The codec's bytes.
    pub value: &'a [u8],
}

impl<'a> Record<'a> {
    /// Appends the value behind its length, and then the details. This is how records reach JavaScript.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(self.value);
        self.encode_details(out);
    }

    /// Appends the details that a change has too, and then the store version.
    #[inline]
    pub fn encode_details(&self, out: &mut Vec<u8>) {
        self.encode_change_details(out);
        out.put_u32(self.store_version.0.into());
    }

    /// Appends the dictionary, and the version and the expiry (or 0) as doubles.
    #[inline]
    pub(crate) fn encode_change_details(&self, out: &mut Vec<u8>) {
        out.put_u32(self.dictionary);
        out.put_f64(self.version as f64);
        out.put_f64(self.expires_at.unwrap_or(0) as f64);
    }

    /// The bytes to store under the engine key `row`.
    pub(crate) fn seal(&self, row: &[u8]) -> Bytes {
        self.seal_with(row, 0)
    }

    /// The bytes that stand under `row` for a record that is stored in pieces.
    pub(crate) fn seal_stub(&self, row: &[u8]) -> Bytes {
        self.seal_with(row, STUB)
    }

    #[inline]
    fn seal_with(&self, row: &[u8], flags: u8) -> Bytes {
        let mut body = SmallVec::<[u8; 512]>::new();
        let expires = if self.expires_at.is_some() { EXPIRES } else { 0 };
        let indexed = if self.entries.is_empty() && self.store_version.is_first() { 0 } else { INDEXED };
        let compressed = if self.is_compressed { COMPRESSED } else { 0 };
        body.put_u8(
            flags | expires | indexed | compressed | (self.dictionary.min(MAX_INLINE_DICTIONARY) as u8) << 4,
        );
        body.put_varint(self.version);
        if let Some(at) = self.expires_at {
            body.put_time(at);
        }
        if let Some(rest) = self.dictionary.checked_sub(MAX_INLINE_DICTIONARY) {
            body.put_varint(rest.into());
        }
        if !self.store_version.is_first() {
            // No flag is left, so an empty list of entries says that a version and the real list follow.
            body.put_u8(0);
            body.put_varint(self.store_version.0.into());
        }
        if indexed != 0 {
            body.put_varint(self.entries.len() as u64);
            body.put(self.entries);
        }
        if body.len() + self.value.len() + CHECKSUM_BYTES <= body.capacity() {
            body.put(self.value);
            body.put(&checksum(row, &body));
            return Bytes::from(&body[..]);
        }
        // A longer value is copied once, straight to where it stays.
        let end = body.len() + self.value.len();
        let mut sealed: Bytes = std::iter::repeat_n(0, end + CHECKSUM_BYTES).collect();
        let (covered, sum) = Bytes::make_mut(&mut sealed).split_at_mut(end);
        covered[..body.len()].copy_from_slice(&body);
        covered[body.len()..].copy_from_slice(self.value);
        sum.copy_from_slice(&checksum(row, covered));
        sealed
    }

    /// Checks and parses what the engine holds under `row`.
    #[inline]
    pub(crate) fn open(row: &[u8], sealed: &'a [u8]) -> Result<Self> {
        match sealed.split_last_chunk() {
            Some((body, stored)) if *stored == checksum(row, body) => Self::reopen(row, sealed),
            _ => Err(damaged(row)),
        }
    }

    /// Parses bytes that were sealed or checked by this process and have stayed in its memory.
    #[inline]
    pub(crate) fn reopen(row: &[u8], sealed: &'a [u8]) -> Result<Self> {
        Self::parse(sealed).ok_or_else(|| damaged(row))
    }

    #[inline]
    fn parse(sealed: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(sealed.split_last_chunk::<CHECKSUM_BYTES>()?.0);
        let flags = reader.u8()?;
        let mut store_version = StoreVersion::FIRST;
        Some(Self {
            version: reader.varint()?,
            expires_at: if flags & EXPIRES != 0 { Some(reader.time()?) } else { None },
            dictionary: match u32::from(flags >> 4) {
                MAX_INLINE_DICTIONARY => {
                    u32::try_from(reader.varint()?).ok()?.checked_add(MAX_INLINE_DICTIONARY)?
                }
                inline => inline,
            },
            entries: match flags & INDEXED {
                0 => &[],
                _ => match reader.varint_bytes()? {
                    [] => {
                        store_version = StoreVersion::new(reader.varint()?)?;
                        reader.varint_bytes()?
                    }
                    entries => entries,
                },
            },
            store_version,
            is_compressed: flags & COMPRESSED != 0,
            value: reader.rest(),
        })
    }

    /// Whether the record has not expired. `now` is called only for a record that has an expiry.
    #[inline]
    pub(crate) fn is_live(&self, now: impl FnOnce() -> u64) -> bool {
        self.expires_at.is_none_or(|at| at > now())
    }
}

/// Whether these are the bytes of [`Record::seal_stub`].
#[inline]
pub(crate) fn is_stub(sealed: &[u8]) -> bool {
    sealed.first().is_some_and(|flags| flags & STUB != 0)
}

#[inline]
fn checksum(row: &[u8], body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    (cairnkv_engine::checksum(body, cairnkv_engine::checksum(row, 0)) as u32).to_le_bytes()
}

#[cold]
pub(crate) fn damaged(row: &[u8]) -> Error {
    Error::corrupted(format!("{} does not read as it was written", key_text::row(row)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: Record = Record {
        version: 300,
        expires_at: Some(0x0102_0304_0506),
        dictionary: 22,
        store_version: StoreVersion::FIRST,
        entries: b"e",
        is_compressed: true,
        value: b"hi",
    };

    #[test]
    fn the_layout_is_flags_version_expiry_dictionary_entries_value() {
        let sealed = SAMPLE.seal(b"\x01k");
        assert_eq!(sealed[..14], [0xf7, 0xac, 2, 1, 2, 3, 4, 5, 6, 7, 1, b'e', b'h', b'i']);
        assert_eq!(Record::open(b"\x01k", &sealed).unwrap(), SAMPLE);
    }

    #[test]
    fn a_store_version_stands_behind_an_empty_list_of_entries() {
        let versioned = Record { store_version: StoreVersion(3), ..SAMPLE };
        assert_eq!(versioned.seal(b"\x01k")[10..16], [0, 3, 1, b'e', b'h', b'i']);
        for record in [versioned, Record { entries: &[], store_version: StoreVersion(u16::MAX), ..SAMPLE }] {
            assert_eq!(Record::open(b"\x01k", &record.seal(b"\x01k")).unwrap(), record);
        }
    }

    #[test]
    fn the_details_lie_where_the_protocol_says() {
        use crate::protocol::layout::{DETAIL_BYTES, EXPIRY_AT, VERSION_AT};
        let mut details = Vec::new();
        SAMPLE.encode_details(&mut details);
        assert_eq!(details.len(), DETAIL_BYTES);
        assert_eq!(Reader(&details[VERSION_AT..]).f64(), Some(300.0));
        assert_eq!(Reader(&details[EXPIRY_AT..]).f64(), SAMPLE.expires_at.map(|at| at as f64));
    }

    #[test]
    fn any_flipped_bit_cut_or_other_key_is_corruption() {
        let sealed = SAMPLE.seal(b"\x01k");
        assert!(Record::open(b"\x01j", &sealed).unwrap_err().is_corruption());
        for at in 0..sealed.len() {
            assert!(Record::open(b"\x01k", &sealed[..at]).unwrap_err().is_corruption());
            for bit in 0..8 {
                let mut flipped = sealed.to_vec();
                flipped[at] ^= 1 << bit;
                assert!(Record::open(b"\x01k", &flipped).unwrap_err().is_corruption());
            }
        }
    }
}
