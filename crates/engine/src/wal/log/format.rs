//! The bytes of a log file, as laid out in `docs/internals/btree.md`.

use std::hash::Hasher as _;
use std::io;

use crate::Bytes;
use crate::checksum::Hasher;
use crate::disk::File;
use crate::wal::shared_slice::{OwnedMutation, SharedSlice};

/// Where the two copies of the header lie, a sector apart.
pub const HEADER_OFFSETS: [u64; 2] = [0, 512];
pub const FIRST_ENTRY: u64 = 1024;
/// Entries start at multiples of this.
pub const ALIGNMENT: usize = 8;
/// The length of the file's header and of an entry's head: three words and their checksum.
pub const HEADER_BYTES: usize = 32;
/// The format that is written. Logs of format 1 are read, and never appended to.
pub const FORMAT: u64 = 2;

const MAGICS: [u64; 2] = [u64::from_le_bytes(*b"cairnlg1"), u64::from_le_bytes(*b"cairnlg2")];
/// Stands in place of a value's length.
const REMOVAL: u32 = u32::MAX;
/// A large entry is written in parts of about this size, so that it is never copied whole.
const WRITE_CHUNK_BYTES: usize = 1 << 20;

fn with_checksum(words: [u64; 3], seed: u64) -> [u8; HEADER_BYTES] {
    let mut bytes = [0; HEADER_BYTES];
    bytes[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    let checksum = crate::checksum(&bytes[..24], seed);
    bytes[24..].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

fn words(bytes: &[u8; HEADER_BYTES]) -> [u64; 3] {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub format: u64,
    /// New at each reuse, so that older entries no longer pass their checksums.
    pub salt: u64,
    /// The last commit that the tree held when the log was emptied.
    pub applied: u64,
}

impl Header {
    pub fn encode(self) -> [u8; HEADER_BYTES] {
        with_checksum([MAGICS[usize::from(self.format == FORMAT)], self.salt, self.applied], 0)
    }

    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let [magic, salt, applied] = words(bytes);
        let format = MAGICS.iter().position(|known| *known == magic)? as u64 + 1;
        Some(Self { format, salt, applied }).filter(|header| header.encode() == *bytes)
    }

    /// The place of the first entry, which would be the commit after `sequence`.
    pub fn start(self, sequence: u64) -> Position {
        Position { format: self.format, salt: self.salt, offset: FIRST_ENTRY, chain: 0, sequence }
    }
}

/// A place between two entries, with all that it takes to read or write the next one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub format: u64,
    pub salt: u64,
    pub offset: u64,
    /// The checksum of the entry before, which seeds that of the next. So an entry that a crash or a failed
    /// sync has left beyond the end can never pass for the successor of another.
    pub chain: u64,
    /// The commit before.
    pub sequence: u64,
}

impl Position {
    /// The start of the same log.
    pub fn rewound(self) -> Self {
        Self { offset: FIRST_ENTRY, chain: 0, ..self }
    }

    fn seed(self) -> u64 {
        if self.format == FORMAT { self.salt ^ self.chain } else { self.salt }
    }

    /// The length of the entry here, with its nonce and checksum.
    pub fn entry_bytes(self, head: EntryHead) -> u64 {
        let trailer = if self.format == FORMAT { 16 } else { 8 };
        HEADER_BYTES as u64 + head.body_bytes.next_multiple_of(ALIGNMENT as u64) + trailer
    }

    fn after(self, head: EntryHead, checksum: u64) -> Self {
        Self {
            offset: self.offset + self.entry_bytes(head),
            chain: checksum,
            sequence: head.sequence,
            ..self
        }
    }
}

/// The start of an entry. It has a checksum of its own, so it can be found and believed even
/// when the bytes around it are damaged.
#[derive(Clone, Copy)]
pub struct EntryHead {
    pub sequence: u64,
    /// The last commit that was durable when this one was written.
    pub synced: u64,
    pub body_bytes: u64,
}

impl EntryHead {
    fn encode(self, salt: u64, offset: u64) -> [u8; HEADER_BYTES] {
        with_checksum([self.sequence, self.synced, self.body_bytes], salt ^ offset)
    }

    #[inline]
    pub fn decode(bytes: &[u8; HEADER_BYTES], salt: u64, offset: u64) -> Option<Self> {
        let [sequence, synced, body_bytes] = words(bytes);
        let head = Self { sequence, synced, body_bytes };
        // The cheap tests spare a search of the whole file most of its checksums.
        let is_plausible = synced < sequence && sequence < 1 << 48 && body_bytes < 1 << 48;
        (is_plausible && head.encode(salt, offset) == *bytes).then_some(head)
    }
}

/// One commit, and where it lies in its log.
pub struct Entry {
    pub start: Position,
    pub head: EntryHead,
    /// Random, so that two attempts at the same commit have different successors.
    nonce: u64,
    /// In key order.
    pub mutations: Vec<OwnedMutation>,
}

impl Entry {
    pub fn new(start: Position, synced: u64, nonce: u64, mutations: Vec<OwnedMutation>) -> Self {
        let size = |(key, value): &OwnedMutation| 8 + key.len() + value.as_deref().map_or(0, <[u8]>::len);
        let body_bytes = mutations.iter().map(|mutation| size(mutation) as u64).sum();
        Self { start, head: EntryHead { sequence: start.sequence + 1, synced, body_bytes }, nonce, mutations }
    }

    /// Writes it front to back, and gives the place after it. The same entry always has the same bytes.
    pub fn write(&self, file: &dyn File) -> io::Result<Position> {
        let Self { start, head, .. } = *self;
        let capacity = start.entry_bytes(head).min(2 * WRITE_CHUNK_BYTES as u64) as usize;
        let mut buffer = Vec::with_capacity(capacity);
        let (mut offset, mut checksum) = (start.offset, Hasher::with_seed(start.seed()));
        let mut write_if_full = |buffer: &mut Vec<u8>| -> io::Result<()> {
            if buffer.len() >= WRITE_CHUNK_BYTES {
                checksum.write(buffer);
                file.write(offset, buffer)?;
                offset += buffer.len() as u64;
                buffer.clear();
            }
            Ok(())
        };
        buffer.extend(head.encode(start.salt, start.offset));
        for (key, value) in &self.mutations {
            buffer.extend((key.len() as u32).to_le_bytes());
            buffer.extend(value.as_ref().map_or(REMOVAL, |value| value.len() as u32).to_le_bytes());
            buffer.extend_from_slice(key);
            for part in value.as_deref().unwrap_or_default().chunks(WRITE_CHUNK_BYTES) {
                buffer.extend_from_slice(part);
                write_if_full(&mut buffer)?;
            }
            write_if_full(&mut buffer)?;
        }
        let padding = head.body_bytes.next_multiple_of(ALIGNMENT as u64) - head.body_bytes;
        buffer.resize(buffer.len() + padding as usize, 0);
        if start.format == FORMAT {
            buffer.extend(self.nonce.to_le_bytes());
        }
        checksum.write(&buffer);
        let checksum = checksum.finish();
        buffer.extend(checksum.to_le_bytes());
        file.write(offset, &buffer).map(|()| start.after(head, checksum))
    }

    /// The place after the entry that `bytes` hold, if they pass its checksum.
    pub fn check(start: Position, head: EntryHead, bytes: &[u8]) -> Option<Position> {
        let (covered, checksum) = bytes.split_last_chunk()?;
        let checksum = u64::from_le_bytes(*checksum);
        (crate::checksum(covered, start.seed()) == checksum).then(|| start.after(head, checksum))
    }

    /// Parses checked bytes, which its keys and values then share.
    pub fn decode(start: Position, head: EntryHead, bytes: &Bytes) -> Option<Self> {
        let take_length = |body: &mut &[u8]| Some(u32::from_le_bytes(body.split_off(..4)?.try_into().ok()?));
        let mut body = bytes.get(HEADER_BYTES..)?.get(..usize::try_from(head.body_bytes).ok()?)?;
        let (mut mutations, mut previous) = (Vec::new(), None);
        while !body.is_empty() {
            let (key_length, value_length) = (take_length(&mut body)?, take_length(&mut body)?);
            let key = body.split_off(..key_length as usize)?;
            if previous.replace(key) >= Some(key) {
                return None;
            }
            let value = match value_length {
                REMOVAL => None,
                length => Some(SharedSlice::of(bytes, body.split_off(..length as usize)?)?),
            };
            mutations.push((SharedSlice::of(bytes, key)?, value));
        }
        let nonce = u64::from_le_bytes(*bytes.last_chunk::<16>()?.first_chunk()?);
        Some(Self { start, head, nonce, mutations })
    }
}
