//! Which shape a store's values have. The core compares versions, and never converts a value.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The `version` option of a store: of the code that opened it, of one record, or of the store itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StoreVersion(pub u16);

impl StoreVersion {
    /// Of everything that names no version. It takes no room.
    pub const FIRST: Self = Self(1);

    /// `None` for a number that is no version.
    #[inline]
    pub fn new(number: u64) -> Option<Self> {
        u16::try_from(number).ok().filter(|number| *number > 0).map(Self)
    }

    #[inline]
    pub(crate) fn is_first(&self) -> bool {
        *self == Self::FIRST
    }
}

impl Default for StoreVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for StoreVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The versions of a store's records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Versions {
    /// No record is newer, and older code is refused.
    pub current: StoreVersion,
    /// No record is older.
    pub oldest: StoreVersion,
    /// While those differ: every record before this key has the current version.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub upgrade_from: Vec<u8>,
}

impl Versions {
    pub(crate) fn is_unused(&self) -> bool {
        self.current.is_first()
    }
}
