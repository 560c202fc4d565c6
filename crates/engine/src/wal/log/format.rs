//! The bytes of a log file, as laid out in `docs/internals/btree.md`.

use std::io;

use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::Batch;
use crate::disk::File;

/// Where the two copies of the header lie, a sector apart.
pub const HEADER_OFFSETS: [u64; 2] = [0, 512];
pub const FIRST_ENTRY: u64 = 1024;
/// Entries start at multiples of this.
pub const ALIGNMENT: usize = 8;
/// The length of a header and of an entry's head: three words and their checksum.
pub const HEADER_BYTES: usize = 32;
pub const TRAILER_BYTES: u64 = 8;

const MAGIC: u64 = u64::from_le_bytes(*b"cairnlg1");
/// Stands in place of a value's length.
const REMOVAL: u32 = u32::MAX;
/// A large entry is written in pieces of about this size, so that it is never copied whole.
const WRITE_CHUNK_BYTES: usize = 1 << 20;

fn with_checksum(words: [u64; 3], seed: u64) -> [u8; HEADER_BYTES] {
    let mut bytes = [0; HEADER_BYTES];
    bytes[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    let checksum = xxh3_64_with_seed(&bytes[..24], seed);
    bytes[24..].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

fn words(bytes: &[u8; HEADER_BYTES]) -> [u64; 3] {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// New at each reuse, so that older entries no longer pass their checksums.
    pub salt: u64,
    /// The last commit that the tree held when the log was emptied.
    pub applied: u64,
}

impl Header {
    pub fn encode(self) -> [u8; HEADER_BYTES] {
        with_checksum([MAGIC, self.salt, self.applied], 0)
    }

    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let [_, salt, applied] = words(bytes);
        Some(Self { salt, applied }).filter(|header| header.encode() == *bytes)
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
    pub fn new(sequence: u64, synced: u64, batch: &Batch) -> Self {
        let sizes =
            batch.iter().map(|(key, value)| 8 + key.len() + value.as_ref().map_or(0, |value| value.len()));
        Self { sequence, synced, body_bytes: sizes.map(|size| size as u64).sum() }
    }

    fn encode(self, salt: u64, offset: u64) -> [u8; HEADER_BYTES] {
        with_checksum([self.sequence, self.synced, self.body_bytes], salt ^ offset)
    }

    #[inline]
    pub fn decode(bytes: &[u8; HEADER_BYTES], salt: u64, offset: u64) -> Option<Self> {
        let [sequence, synced, body_bytes] = words(bytes);
        let head = Self { sequence, synced, body_bytes };
        // The cheap tests spare a search of the whole file most of its checksums.
        (synced < sequence && body_bytes < 1 << 48 && head.encode(salt, offset) == *bytes).then_some(head)
    }

    pub fn entry_bytes(self) -> u64 {
        HEADER_BYTES as u64 + self.body_bytes.next_multiple_of(ALIGNMENT as u64) + TRAILER_BYTES
    }
}

/// Writes an entry front to back. The trailer goes last, so a write that fails leaves no whole entry.
pub fn write_entry(
    file: &dyn File,
    salt: u64,
    mut offset: u64,
    head: EntryHead,
    batch: &Batch,
) -> io::Result<()> {
    let mut checksum = Xxh3::with_seed(salt);
    let mut buffer = Vec::with_capacity(head.entry_bytes().min(2 * WRITE_CHUNK_BYTES as u64) as usize);
    buffer.extend(head.encode(salt, offset));
    for (key, value) in batch {
        buffer.extend(length_of(key)?.to_le_bytes());
        buffer.extend(value.as_deref().map_or(Ok(REMOVAL), length_of)?.to_le_bytes());
        buffer.extend_from_slice(key);
        for part in value.as_deref().unwrap_or_default().chunks(WRITE_CHUNK_BYTES) {
            buffer.extend_from_slice(part);
            flush_buffer(file, &mut offset, &mut buffer, &mut checksum)?;
        }
        flush_buffer(file, &mut offset, &mut buffer, &mut checksum)?;
    }
    let padding = head.body_bytes.next_multiple_of(ALIGNMENT as u64) - head.body_bytes;
    buffer.resize(buffer.len() + padding as usize, 0);
    checksum.update(&buffer);
    buffer.extend(checksum.digest().to_le_bytes());
    file.write(offset, &buffer)
}

fn flush_buffer(
    file: &dyn File,
    offset: &mut u64,
    buffer: &mut Vec<u8>,
    checksum: &mut Xxh3,
) -> io::Result<()> {
    if buffer.len() >= WRITE_CHUNK_BYTES {
        checksum.update(buffer);
        file.write(*offset, buffer)?;
        *offset += buffer.len() as u64;
        buffer.clear();
    }
    Ok(())
}

/// Also keeps out of the log what the tree could never take.
fn length_of(bytes: &[u8]) -> io::Result<u32> {
    let length = i32::try_from(bytes.len()).map(i32::unsigned_abs);
    length.map_err(|_| io::Error::new(io::ErrorKind::InvalidInput, "a key or value is 2 GiB or longer"))
}

/// The entry at `offset` with its body, if a whole one lies there in a file of `size` bytes.
pub fn read_entry(
    file: &dyn File,
    size: u64,
    salt: u64,
    offset: u64,
) -> io::Result<Option<(EntryHead, Vec<u8>)>> {
    let mut head = [0; HEADER_BYTES];
    if offset + HEADER_BYTES as u64 > size {
        return Ok(None);
    }
    file.read(offset, &mut head)?;
    let Some(head) =
        EntryHead::decode(&head, salt, offset).filter(|head| offset + head.entry_bytes() <= size)
    else {
        return Ok(None);
    };
    let mut entry = vec![0; head.entry_bytes() as usize];
    file.read(offset, &mut entry)?;
    let (covered, trailer) = entry.split_at(entry.len() - TRAILER_BYTES as usize);
    if xxh3_64_with_seed(covered, salt).to_le_bytes() != trailer {
        return Ok(None);
    }
    entry.drain(..HEADER_BYTES);
    entry.truncate(head.body_bytes as usize);
    Ok(Some((head, entry)))
}

pub fn decode_body(mut body: &[u8]) -> Option<Batch> {
    let take_length = |body: &mut &[u8]| Some(u32::from_le_bytes(body.split_off(..4)?.try_into().ok()?));
    let mut changes = Vec::new();
    while !body.is_empty() {
        let (key_length, value_length) = (take_length(&mut body)?, take_length(&mut body)?);
        let key = body.split_off(..key_length as usize)?.into();
        let value = match value_length {
            REMOVAL => None,
            length => Some(body.split_off(..length as usize)?.into()),
        };
        changes.push((key, value));
    }
    Some(changes.into_iter().collect())
}
