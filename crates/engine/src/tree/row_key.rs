//! The key type of the tree: bytes in byte order, with a quicker comparison than redb's own.

use std::borrow::Cow;
use std::cmp::Ordering;

use redb::{Key, TypeName, Value};

use crate::prefetch_span;

/// How far to either side of a probed key the next probes of a binary search mostly land.
const NEIGHBOURHOOD_BYTES: usize = 320;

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
        order(wanted, probed)
    }

    fn separator<'a>(left: &'a [u8], right: &'a [u8]) -> Cow<'a, [u8]> {
        <&[u8]>::separator(left, right)
    }
}

/// Byte order, without a call to `memcmp` where the first 24 bytes decide it.
#[inline(always)]
pub(super) fn order(mut a: &[u8], mut b: &[u8]) -> Ordering {
    for _ in 0..3 {
        let by_head = head_of(a).cmp(&head_of(b));
        if by_head.is_ne() {
            return by_head;
        }
        if a.len() <= 8 || b.len() <= 8 {
            return a.len().cmp(&b.len());
        }
        (a, b) = (&a[8..], &b[8..]);
    }
    a.cmp(b)
}

/// Sorts as the key does, except that different keys may tie. The keys of branches are often short.
#[inline]
pub(super) fn head_of(key: &[u8]) -> u64 {
    match (key.first_chunk(), key.first_chunk().zip(key.last_chunk())) {
        (Some(head), _) => u64::from_be_bytes(*head),
        (_, Some((first, last))) => {
            u64::from(u32::from_be_bytes(*first)) << 32
                | u64::from(u32::from_be_bytes(*last)) << (64 - 8 * key.len())
        }
        _ => key.iter().zip([56, 48, 40]).fold(0, |head, (byte, shift)| head | u64::from(*byte) << shift),
    }
}

/// A page is seldom in the processor's cache. Asking for the nearby keys together turns one wait
/// for memory at each probe into one for the whole search.
#[inline]
fn prefetch_around(key: &[u8]) {
    prefetch_span(key.as_ptr().wrapping_sub(NEIGHBOURHOOD_BYTES), 2 * NEIGHBOURHOOD_BYTES + 1);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_every_length_are_in_byte_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut key = || -> Vec<u8> {
            let zeros = vec![0; random.usize(..4) * 8];
            zeros
                .into_iter()
                .chain((0..random.usize(..12)).map(|_| [0, 0, 0, 0, 1, 0xff][random.usize(..6)]))
                .collect()
        };
        for _ in 0..200_000 {
            let (a, b) = (key(), key());
            assert_eq!(order(&a, &b), a.cmp(&b), "{a:?} and {b:?}");
        }
    }
}
