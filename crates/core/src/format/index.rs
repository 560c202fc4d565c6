//! What an index is, and the layouts of its entries.
//!
//! The caller works out a record's index values, since only it can decode the record. They are kept
//! in the record's envelope, so removing the record removes its index rows without a decode.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::format::keyspace::{self, Bounds, Key, Space};
use crate::format::record::Record;
use crate::format::store_version::StoreVersion;
use crate::format::wire::{PutBytes, Reader};

/// The index that every relation has on the second part of its keys.
pub const TO_INDEX: &str = "$to";

/// Prefixed to an index's name, it names the successor that is being built to replace that index.
pub const SUCCESSOR_PREFIX: &str = "$next:";
/// With a version, a colon and an index's name, it names an older version that is kept for older code.
const KEPT_PREFIX: &str = "$v";
/// A record's only value in an index when its writer left the real ones to code that can work them out.
/// No encoded value starts with a zero, so these rows come first.
pub const PENDING: &[u8] = &[0];

/// The name that an index was declared by, which a successor and a kept version have behind a prefix.
pub fn declared_name(name: &str) -> &str {
    name.strip_prefix('$').and_then(|name| name.split_once(':')).map_or(name, |(_, declared)| declared)
}

/// How an index changes the strings in its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fold {
    /// Unicode case folding and normalisation.
    Case,
}

/// What a caller declares about an index.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexDefinition {
    /// Unique within the store.
    pub name: String,
    /// The field paths. `None` when a function computes the values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on: Option<Vec<String>>,
    /// Whether two records may not share a value.
    pub unique: bool,
    /// Whether each element of a list is a value of its own.
    pub multi: bool,
    /// Of a compound `multi` index: the path that holds the list. `None` when any one of them may.
    #[serde(default, rename = "multiPart", skip_serializing_if = "Option::is_none")]
    pub multi_part: Option<String>,
    /// What is done to strings before they are entered or looked up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fold: Option<Fold>,
    /// Only a higher one may replace this definition.
    pub version: u64,
    /// Whether its paths also reach fields with dots in their names, and a class's getters.
    #[serde(default, rename = "allFields", skip_serializing_if = "std::ops::Not::not")]
    pub all_fields: bool,
    /// The version of the code that declared it, whose shape its paths or its function read.
    #[serde(default, rename = "storeVersion", skip_serializing_if = "StoreVersion::is_first")]
    pub store_version: StoreVersion,
}

impl IndexDefinition {
    /// Whether this may replace `stored`: it has a higher version, or only adds `all_fields`, or only makes
    /// a computed index unique. The version of that stands for its function, which older code then still has.
    pub(crate) fn may_replace(&self, stored: &Self) -> bool {
        stored.version < self.version
            || *self == Self { all_fields: true, ..stored.clone() }
            || self.on.is_none() && *self == Self { unique: true, ..stored.clone() }
    }

    /// This definition as it is kept beside a newer version, which alone decides what is unique.
    pub(crate) fn kept(&self) -> Self {
        Self { name: format!("{KEPT_PREFIX}{}:{}", self.version, self.name), unique: false, ..self.clone() }
    }
}

/// A transaction's hold on an index's pending records.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Hold {
    /// Names the transaction, and is lower for an older one.
    pub by: u64,
    pub at: u64,
    pub milliseconds: u64,
}

/// An index in the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Index {
    #[serde(flatten)]
    pub definition: IndexDefinition,
    /// Identifies the index in records' envelopes. A store never reuses a number, so the entries of a
    /// dropped index can stay in those envelopes.
    pub number: u32,
    pub space: Space,
    /// How newer versions of the store declare it, oldest first. Each gives the same values from its own shape.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<IndexDefinition>,
    /// While it is being built: the key of the first record that may lack its entries.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_from: Option<Vec<u8>>,
    /// When its builder last began to refuse puts that would add pending records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fenced_at: Option<u64>,
    /// Whether a record may be pending in it. Lookups search for pending records only if so.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_have_pending: bool,
    /// Of an older version that is kept beside a newer: when it was replaced, or last declared.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept_at: Option<u64>,
    /// Set while a transaction keeps out the puts that would leave records pending in it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<Hold>,
}

impl Index {
    /// The name of the index that it is being built to replace.
    pub fn replaces(&self) -> Option<&str> {
        self.definition.name.strip_prefix(SUCCESSOR_PREFIX)
    }

    /// Whether this is an older version of the index `name`.
    pub fn is_kept_version_of(&self, name: &str) -> bool {
        self.kept_at.is_some() && declared_name(&self.definition.name) == name
    }

    /// Takes the newest of its shared definitions that is not newer than the store, and forgets the older.
    pub fn settle(&mut self, current: StoreVersion) {
        if let Some(definition) = self.shared.extract_if(.., |shared| shared.store_version <= current).last()
        {
            let IndexDefinition { name, unique, .. } = std::mem::take(&mut self.definition);
            self.definition = IndexDefinition { name, unique, ..definition };
        }
    }

    /// The value, a zero, and the record's key. No tuple part starts with a zero, so rows sort by value.
    pub fn row(&self, value: &[u8], key: &[u8]) -> Key {
        let mut row = keyspace::row(self.space, value);
        row.push(0);
        row.put(key);
        row
    }

    /// The rows of the pending records whose keys lie below the encoded parts `under`, relative to the index's space.
    pub fn pending_rows(under: &[u8]) -> Bounds {
        let bound = |last: u8| [PENDING, &[0], under, &[last]].into_iter().flatten().copied().collect();
        Bounds { start: bound(0), end: bound(0xff) }
    }

    /// The rows of all records with `value`.
    pub fn rows_of(&self, value: &[u8]) -> Bounds {
        let start = self.row(value, &[]);
        let mut end = keyspace::row(self.space, value);
        end.push(1);
        Bounds { start, end }
    }
}

/// Splits an index row's key into the indexed value and the record's key. The row holds the value's length.
#[inline]
pub fn split_row<'k>(row_key: &'k [u8], row: &Record<'_>) -> Option<(&'k [u8], &'k [u8])> {
    let (value, rest) = row_key.split_at_checked(usize::try_from(Reader(row.value).varint()?).ok()?)?;
    Some((value, rest.get(1..)?))
}

/// An index's number and one value.
pub type Entry<'a> = (u32, &'a [u8]);
/// A record's entries, sorted and distinct.
pub type Entries<'a> = SmallVec<[Entry<'a>; 4]>;
/// [`Entries`] as an envelope holds them.
pub type Packed = SmallVec<[u8; 64]>;

pub fn pack(mut entries: Entries<'_>) -> Packed {
    entries.sort_unstable();
    entries.dedup();
    let mut packed = Packed::new();
    for (number, value) in entries {
        packed.put_varint(number.into());
        packed.put_varint(value.len() as u64);
        packed.put(value);
    }
    packed
}

pub fn unpack(packed: &[u8]) -> Entries<'_> {
    let mut reader = Reader(packed);
    std::iter::from_fn(|| Some((u32::try_from(reader.varint()?).ok()?, reader.varint_bytes()?))).collect()
}
