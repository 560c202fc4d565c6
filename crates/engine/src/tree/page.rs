//! The layout of redb's pages. Every access checks its bounds, and gives `None` where they do not hold.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

use super::row_key::{head_of, order};
use crate::checksum::wide_checksum;
use crate::{Error, prefetch_span};

pub(super) const PAGE_BYTES: usize = 4096;
/// The file is a header page followed by regions of this many pages.
pub(super) const REGION_PAGES: u64 = 1 << 20;
/// No tree is this deep, since every branch has two children. It ends a walk that damage has sent in a circle.
pub(super) const MAX_DEPTH: usize = 48;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;
const LEAF_HEAD_BYTES: usize = 4;
const BRANCH_HEAD_BYTES: usize = 8;
const CHECKSUM_BYTES: usize = 16;
const NUMBER_BYTES: usize = 8;
const END_BYTES: usize = 4;
/// Beyond this, a search skips most of a page's keys.
const MAX_PREFETCH_BYTES: usize = 2048;
/// Keeps the first so many bytes of a big-endian word.
const HEAD_MASKS: [u64; 9] = [0, !0 << 56, !0 << 48, !0 << 40, !0 << 32, !0 << 24, !0 << 16, !0 << 8, !0];

#[inline]
pub(super) fn array_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..at.checked_add(N)?)?.try_into().ok()
}

#[inline]
pub(super) fn u32_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(array_at(bytes, at)?) as usize)
}

#[inline]
pub(super) fn u64_at(bytes: &[u8], at: usize) -> Option<u64> {
    array_at(bytes, at).map(u64::from_le_bytes)
}

/// Where a page is, and the checksum that it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pointer {
    pub offset: u64,
    pub bytes: usize,
    pub checksum: u128,
}

impl Pointer {
    /// A page number has an index in bits 0 to 19 and a region in bits 20 to 39. Its top five bits say how
    /// often the page's size is doubled, and the index counts pages of that size.
    #[inline]
    pub fn new(number: u64, checksum: u128) -> Option<Self> {
        let pages = Some(1 << (number >> 59)).filter(|pages| *pages <= REGION_PAGES)?;
        let (region, index) = (number / REGION_PAGES % REGION_PAGES, number % REGION_PAGES);
        let first = 1 + region * REGION_PAGES + index * pages % REGION_PAGES;
        let bytes = usize::try_from(pages * PAGE_BYTES as u64).ok()?;
        Some(Self { offset: first * PAGE_BYTES as u64, bytes, checksum })
    }

    /// Reads the root of a tree: a page number and then a checksum.
    pub fn parse(bytes: &[u8], at: usize) -> Option<Self> {
        Self::new(u64_at(bytes, at)?, u128::from_le_bytes(array_at(bytes, at + NUMBER_BYTES)?))
    }

    /// The part of `page` that is in use, if it has this checksum.
    pub fn check<'a>(&self, page: &'a [u8], widths: Widths) -> Option<&'a [u8]> {
        page.get(..used_bytes(page, widths)?).filter(|used| wide_checksum(used) == self.checksum)
    }

    #[cold]
    pub fn damaged(&self) -> Error {
        damaged_page(self.offset)
    }
}

#[cold]
pub(super) fn damaged_page(offset: u64) -> Error {
    Error::Corrupted(format!("the page at byte {offset} of the tree fails its checksum"))
}

/// The sizes of a table's keys and values, where they are fixed. A page stores the ends of the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Widths {
    pub key: Option<usize>,
    pub value: Option<usize>,
}

impl Widths {
    pub const VARIABLE: Self = Self { key: None, value: None };
}

/// A page's keys, or its values. They lie one after another.
#[derive(Clone, Copy)]
struct Column {
    start: usize,
    width: Option<usize>,
    /// Where the table of their ends is, unless they have a width.
    ends: usize,
}

impl Column {
    /// Where the first `count` items end.
    #[inline]
    fn end(&self, page: &[u8], count: usize) -> Option<usize> {
        match (self.width, count) {
            (Some(width), _) => self.start.checked_add(width.checked_mul(count)?),
            (None, 0) => Some(self.start),
            (None, _) => u32_at(page, self.ends + (count - 1) * END_BYTES),
        }
    }

    #[inline]
    fn item<'a>(&self, page: &'a [u8], index: usize) -> Option<&'a [u8]> {
        page.get(self.end(page, index)?..self.end(page, index + 1)?)
    }
}

/// A leaf, or a branch. A branch has one child more than keys, and key `i` is at or above all of child `i`.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    page: &'a [u8],
    pub is_leaf: bool,
    /// The number of keys.
    pub count: usize,
    keys: Column,
    value_width: Option<usize>,
}

impl<'a> Node<'a> {
    #[inline]
    pub fn parse(page: &'a [u8], widths: Widths) -> Option<Self> {
        let [kind, _, low, high] = array_at(page, 0)?;
        let count = usize::from(u16::from_le_bytes([low, high]));
        let table = |width: Option<usize>| if width.is_some() { 0 } else { count * END_BYTES };
        let (ends, tables) = match kind {
            LEAF => (LEAF_HEAD_BYTES, table(widths.key) + table(widths.value)),
            BRANCH => (BRANCH_HEAD_BYTES + (count + 1) * (CHECKSUM_BYTES + NUMBER_BYTES), table(widths.key)),
            _ => return None,
        };
        let keys = Column { start: ends + tables, width: widths.key, ends };
        (count > 0).then_some(Self { page, is_leaf: kind == LEAF, count, keys, value_width: widths.value })
    }

    #[inline]
    fn values(&self) -> Option<Column> {
        let ends = self.keys.start.saturating_sub(self.count * END_BYTES);
        Some(Column { start: self.keys.end(self.page, self.count)?, width: self.value_width, ends })
    }

    #[inline]
    pub fn key(&self, index: usize) -> Option<&'a [u8]> {
        self.keys.item(self.page, index)
    }

    /// For a leaf.
    #[inline]
    pub fn value(&self, index: usize) -> Option<&'a [u8]> {
        self.values()?.item(self.page, index)
    }

    /// For a branch.
    #[inline]
    pub fn child(&self, index: usize) -> Option<Pointer> {
        let checksum = array_at(self.page, BRANCH_HEAD_BYTES + index * CHECKSUM_BYTES)?;
        let numbers = BRANCH_HEAD_BYTES + (self.count + 1) * CHECKSUM_BYTES;
        Pointer::new(u64_at(self.page, numbers + index * NUMBER_BYTES)?, u128::from_le_bytes(checksum))
    }

    /// How many keys are below `wanted`, and whether the next one equals it. In a branch, that number is the
    /// child to follow.
    #[inline]
    pub fn search(&self, wanted: &[u8]) -> Option<(usize, bool)> {
        // Which way a probe goes cannot be predicted, so only a tie of the first eight bytes takes a branch.
        let wanted_head = head_of(wanted);
        let (mut low, mut size) = (0, self.count);
        while size > 0 {
            let (half, middle) = (size / 2, low + size / 2);
            let (start, end) = (self.keys.end(self.page, middle)?, self.keys.end(self.page, middle + 1)?);
            let head = match array_at(self.page, start) {
                Some(bytes) => u64::from_be_bytes(bytes) & HEAD_MASKS[end.wrapping_sub(start).min(8)],
                None => head_of(self.page.get(start..end)?),
            };
            let mut is_below = head < wanted_head;
            if head == wanted_head {
                match order(self.page.get(start..end)?, wanted) {
                    Ordering::Equal => return Some((middle, true)),
                    order => is_below = order.is_lt(),
                }
            }
            (low, size) = select_unpredictable(is_below, (middle + 1, size - half - 1), (low, half));
        }
        Some((low, false))
    }

    /// Asks for all that a search may read, so that it waits for memory once and not at each probe.
    #[inline]
    pub fn prefetch_keys(&self) {
        // A branch's page numbers lie just before its keys.
        let start = self.keys.ends - if self.is_leaf { 0 } else { (self.count + 1) * NUMBER_BYTES };
        let known = (self.keys.start - start).min(MAX_PREFETCH_BYTES);
        prefetch_span(self.page.as_ptr().wrapping_add(start), known);
        let end = self.keys.end(self.page, self.count).unwrap_or(0);
        let bytes = (end + 63).saturating_sub(self.keys.start).min(MAX_PREFETCH_BYTES);
        prefetch_span(self.page.as_ptr().wrapping_add(self.keys.start), bytes);
    }
}

/// How much of a page its checksum covers. It needs only the page's tables of ends.
pub(super) fn used_bytes(page: &[u8], widths: Widths) -> Option<usize> {
    let node = Node::parse(page, widths)?;
    if node.is_leaf { node.values()? } else { node.keys }.end(page, node.count)
}
