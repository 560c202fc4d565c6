//! The keys of a relation. An edge's key is a tuple of two byte strings: the encoded keys of its ends.

use serde::{Deserialize, Serialize};

use crate::format::keyspace::Key;
use crate::format::wire::{PutBytes, Reader};

const BYTES_PART: u8 = 0x01;
const ESCAPE: u8 = 0xff;

/// The records that one end of a relation's edges must name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    /// The name of their store.
    pub store: String,
    /// The encoded parts that their keys start with, and that edges leave out.
    pub prefix: Vec<u8>,
}

impl End {
    /// How the record `key` of this end's store appears in an edge's key, if it can.
    pub(crate) fn part_for(&self, key: &[u8]) -> Option<Key> {
        // After the prefix, an escape would mean that the prefix's last part goes on.
        let rest =
            key.strip_prefix(&self.prefix[..]).filter(|rest| rest.first().is_some_and(|b| *b != ESCAPE))?;
        let mut part = Key::from_slice(&[BYTES_PART]);
        for &byte in rest {
            part.push(byte);
            if byte == 0 {
                part.push(ESCAPE);
            }
        }
        part.push(0);
        Some(part)
    }

    /// The key in this end's store of what [`split`] gave.
    pub(crate) fn key_of(&self, relative: &[u8]) -> Key {
        let mut key = Key::from_slice(&self.prefix);
        key.put(relative);
        key
    }
}

/// The encoded keys of an edge's two ends.
pub fn split(edge: &[u8]) -> Option<[Key; 2]> {
    let mut reader = Reader(edge);
    let mut part = || reader.u8().filter(|code| *code == BYTES_PART).and_then(|_| unescape(&mut reader));
    Some([part()?, part()?]).filter(|_| reader.is_empty())
}

/// Takes the content of a string or bytes part off the front of `reader`.
pub fn unescape(reader: &mut Reader<'_>) -> Option<Key> {
    let mut bytes = Key::new();
    loop {
        let byte = reader.u8()?;
        if byte == 0 {
            if reader.0.first() != Some(&ESCAPE) {
                return Some(bytes);
            }
            reader.u8();
        }
        bytes.push(byte);
    }
}
