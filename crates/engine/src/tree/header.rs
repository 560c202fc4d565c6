//! redb's header: a byte of flags, the file's geometry, and two slots that each describe a commit.

use std::io;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_128;

use super::page::{PAGE_BYTES, Pointer, REGION_PAGES, array_at, u32_at, u64_at};
use crate::disk::File;
use crate::{Error, Result};

pub(super) const HEADER_BYTES: usize = 320;
const MAGIC: &[u8] = b"redb\x1a\n\xa9\r\n";
const FLAGS: usize = 9;
/// The page size, the pages in a region's header, and the pages in a region.
const GEOMETRY: [(usize, usize); 3] = [(12, PAGE_BYTES), (16, 0), (20, REGION_PAGES as usize)];
const FULL_REGIONS: usize = 24;
const TRAILING_PAGES: usize = 28;
/// Padding to redb. Each of our writers puts a number of its own there; the first release left zeros.
const WRITER: Range<usize> = 32..40;
const SLOTS: [usize; 2] = [64, 192];

const PRIMARY: u8 = 1;
const NOT_CLOSED: u8 = 2;
const TWO_PHASE: u8 = 4;
const PRIMARY_UNFLUSHED: u8 = 8;

const SLOT_VERSION: u8 = 3;
const SLOT_USER_ROOT: usize = 8;
const SLOT_SYSTEM_ROOT: usize = 40;
const SLOT_ID: usize = 104;
const SLOT_CHECKSUM: usize = 112;

/// One state of the file. Each root is that of a tree which maps names to tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Commit {
    pub id: u64,
    pub user_root: Option<Pointer>,
    pub system_root: Option<Pointer>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Header(pub [u8; HEADER_BYTES]);

pub(super) fn damaged_header() -> Error {
    Error::Corrupted("the header of the tree is damaged".into())
}

impl Header {
    pub fn read(file: &dyn File) -> Result<Self> {
        let mut bytes = [0; HEADER_BYTES];
        match file.read(0, &mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged_header()),
            outcome => Ok(outcome.map(|()| Self(bytes))?),
        }
    }

    fn has(&self, flag: u8) -> bool {
        self.0[FLAGS] & flag != 0
    }

    pub fn is_closed(&self) -> bool {
        !self.has(NOT_CLOSED)
    }

    /// Whether the primary's pages were synced before it became the primary.
    pub fn is_two_phase(&self) -> bool {
        self.has(TWO_PHASE)
    }

    /// Whether the write that switched the primary may not be durable yet.
    pub fn is_unflushed(&self) -> bool {
        self.has(PRIMARY_UNFLUSHED)
    }

    /// `None` if the slot, or a field that says how to read its pages, is damaged.
    fn slot(&self, index: usize) -> Option<Commit> {
        let slot = &self.0[SLOTS[index]..];
        let is_sound = self.0.starts_with(MAGIC)
            && GEOMETRY.iter().all(|&(at, expected)| u32_at(&self.0, at) == Some(expected))
            && slot[0] == SLOT_VERSION
            && u128::from_le_bytes(array_at(slot, SLOT_CHECKSUM)?) == xxh3_128(&slot[..SLOT_CHECKSUM]);
        let root = |is_set: u8, at| if is_set == 0 { Some(None) } else { Pointer::parse(slot, at).map(Some) };
        is_sound.then_some(Commit {
            id: u64_at(slot, SLOT_ID)?,
            user_root: root(slot[1], SLOT_USER_ROOT)?,
            system_root: root(slot[2], SLOT_SYSTEM_ROOT)?,
        })
    }

    pub fn primary(&self) -> Option<Commit> {
        self.slot(usize::from(self.has(PRIMARY)))
    }

    pub fn secondary(&self) -> Option<Commit> {
        self.slot(usize::from(!self.has(PRIMARY)))
    }

    /// The latest durable commit of a two-phase header. A damaged slot never leads to the other one.
    ///
    /// Our writers sync the clearing of the unflushed flag before a commit returns. The first release did not,
    /// so there the flag can outlast a power cut on a commit that was acknowledged.
    pub fn durable(&self) -> Option<Commit> {
        let primary = self.primary()?;
        if self.is_unflushed() && self.0[WRITER] != [0; 8] { self.secondary() } else { Some(primary) }
    }

    /// Makes `commit`, which is in one of the slots and whose pages are synced, a two-phase primary.
    pub fn promote(&mut self, commit: Commit) {
        if self.primary() != Some(commit) {
            self.0[FLAGS] ^= PRIMARY;
        }
        self.0[FLAGS] |= TWO_PHASE;
    }

    pub fn set_writer(&mut self, writer: u64) {
        self.0[WRITER].copy_from_slice(&writer.to_le_bytes());
    }

    /// Whether redb would open a file of `size` bytes under this header. Readers need none of this.
    pub fn is_writable(&self, size: u64) -> bool {
        let field = |at| u32_at(&self.0, at).unwrap_or(0) as u64;
        let pages = field(FULL_REGIONS) * REGION_PAGES + field(TRAILING_PAGES);
        // Until the file is closed, its size counts and these fields do not.
        let fits = field(TRAILING_PAGES) <= REGION_PAGES && (1..size / PAGE_BYTES as u64).contains(&pages);
        (fits || !self.is_closed())
            && size.is_multiple_of(PAGE_BYTES as u64)
            && SLOTS.iter().all(|&slot| self.0[slot] == SLOT_VERSION)
    }
}
