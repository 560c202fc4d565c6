//! The key type of the tree: bytes in byte order, with a quicker comparison than redb's own.

use std::borrow::Cow;
use std::cmp::Ordering;

use redb::{Key, TypeName, Value};

use crate::prefetch;

/// How far to either side of a probed key the next probes of a binary search mostly land.
const NEIGHBOURHOOD_BYTES: isize = 320;
const CACHE_LINE_BYTES: usize = 64;

#[derive(Debug)]
pub(super) struct RowKey;

impl Value for RowKey {
    type SelfType<'a> = &'a [u8];
    type AsBytes<'a> = &'a [u8];

    fn fixed_width() -> Option<usize> {
        None
    }

    fn from_bytes<'a>(data: &'a [u8]) -> &'a [u8]
    where
        Self: 'a,
    {
        data
    }

    fn as_bytes<'a, 'b: 'a>(value: &'a &'b [u8]) -> &'a [u8] {
        value
    }

    fn type_name() -> TypeName {
        TypeName::new("cairnkv::key")
    }
}

impl Key for RowKey {
    /// A search passes the wanted key first and a key of the page second.
    #[inline]
    fn compare(wanted: &[u8], probed: &[u8]) -> Ordering {
        prefetch_around(probed);
        match (wanted.first_chunk(), probed.first_chunk()) {
            (Some(a), Some(b)) if a != b => u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b)),
            _ => wanted.cmp(probed),
        }
    }

    fn separator<'a>(left: &'a [u8], right: &'a [u8]) -> Cow<'a, [u8]> {
        <&[u8]>::separator(left, right)
    }
}

/// A page is seldom in the processor's cache. Asking for the nearby keys together turns one wait
/// for memory at each probe into one for the whole search.
#[inline]
fn prefetch_around(key: &[u8]) {
    for offset in (-NEIGHBOURHOOD_BYTES..=NEIGHBOURHOOD_BYTES).step_by(CACHE_LINE_BYTES) {
        prefetch(key.as_ptr().wrapping_offset(offset));
    }
}
