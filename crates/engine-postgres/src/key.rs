//! How a key of up to 16 KiB fits an index whose entries hold about 2,700 bytes.
//!
//! The index has the key's prefix and a digest of its tail. Only a prefix of full length has a
//! tail, so sorting by prefix and then by tail is sorting by key.

use ring::digest::{SHA256, digest};

pub const PREFIX_BYTES: usize = 2400;

/// The prefix and the tail.
pub fn split(key: &[u8]) -> (&[u8], &[u8]) {
    key.split_at(key.len().min(PREFIX_BYTES))
}

pub fn digest_of(tail: &[u8]) -> Vec<u8> {
    if tail.is_empty() { Vec::new() } else { digest(&SHA256, tail).as_ref().to_vec() }
}

/// Keys as the arrays that a statement takes.
#[derive(Default)]
pub struct Columns<'a> {
    pub prefixes: Vec<&'a [u8]>,
    pub digests: Vec<Vec<u8>>,
    pub tails: Vec<&'a [u8]>,
}

impl<'a> Columns<'a> {
    pub fn of(keys: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut columns = Self::default();
        for (prefix, tail) in keys.into_iter().map(split) {
            columns.prefixes.push(prefix);
            columns.digests.push(digest_of(tail));
            columns.tails.push(tail);
        }
        columns
    }
}
