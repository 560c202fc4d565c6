//! What the catalog keeps about a store's compression. `value.rs` has the bytes of a compressed value.
//!
//! Invariant: a store never gives a dictionary's number to another, and a dictionary leaves the list
//! only in a commit after which no record needs it. A prepared dictionary is found by the hash of its
//! content, so a commit that is taken back cannot leave one behind under the wrong number.

mod dictionary;
mod value;

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

pub use self::dictionary::Prepared;
pub use self::value::{Decoder, Encoder, MAX_BLOCK_BYTES, dictionary_number};

/// Fewer records than this teach a dictionary nothing.
const MIN_RECORDS_TO_TRAIN: u64 = 128;

/// A dictionary in memory. It is empty until a record needs it.
pub type Slot = OnceLock<Prepared>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Compression {
    /// Whether new values are compressed.
    pub on: bool,
    /// The last commit that changed how values are written, or 0 if no record is older than that change.
    pub changed: u64,
    /// The number of records at which a dictionary is next trained.
    pub train_at: u64,
    /// The highest number that a dictionary has had.
    pub last_dictionary: u32,
    /// Oldest first. New values use the last.
    pub dictionaries: Vec<Dictionary>,
}

/// Names a trained dictionary. Its content has a row of its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dictionary {
    pub number: u32,
    pub hash: u64,
    pub bytes: u32,
    #[serde(skip)]
    pub slot: Arc<Slot>,
}

impl Compression {
    /// Whether it says no more than its absence would.
    pub fn is_unused(&self) -> bool {
        !self.on && self.changed == 0 && self.last_dictionary == 0
    }

    /// The dictionary for new values.
    pub fn current(&self) -> Option<&Dictionary> {
        self.dictionaries.last().filter(|_| self.on)
    }

    #[inline]
    pub fn numbered(&self, number: u32) -> Option<&Dictionary> {
        self.dictionaries.iter().rfind(|dictionary| dictionary.number == number)
    }

    #[inline]
    pub fn is_due_for_training(&self, records: u64) -> bool {
        self.on && records >= self.train_at.max(MIN_RECORDS_TO_TRAIN)
    }
}
