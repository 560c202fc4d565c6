//! The identifiers of stores and of changes.

use crate::protocol::change_layout::POSITION_BYTES;

/// The hash of a store's name, kind and codec.
///
/// Every thread and process works out the same id without asking, even for a store that is not
/// committed yet, and a handle can never reach a later store of that name in another codec.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct StoreId(pub u64);

/// A place in the order of all changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The commit.
    pub sequence: u64,
    /// Which of its changes.
    pub ordinal: u32,
}

impl Position {
    /// After every change of commit `sequence`.
    pub(crate) const fn end_of(sequence: u64) -> Self {
        Self { sequence, ordinal: u32::MAX }
    }

    /// Big-endian, so that the bytes sort as positions do.
    pub fn to_bytes(self) -> [u8; POSITION_BYTES] {
        let mut bytes = [0; POSITION_BYTES];
        bytes[..8].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[8..].copy_from_slice(&self.ordinal.to_be_bytes());
        bytes
    }

    /// The inverse of [`Position::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (sequence, ordinal) = bytes.split_first_chunk()?;
        Some(Self {
            sequence: u64::from_be_bytes(*sequence),
            ordinal: u32::from_be_bytes(ordinal.try_into().ok()?),
        })
    }
}
