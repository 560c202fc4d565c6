//! The writes that a commit is made of, and their byte layout. That layout only crosses the binding
//! and waits in the writer's queue; it is never stored.

use cairnkv_engine::Span;
use serde::{Deserialize, Serialize};

use crate::format::catalog::Definition;
use crate::format::ids::StoreId;
use crate::format::index::IndexDefinition;
use crate::format::names::Naming;
use crate::format::store_version::StoreVersion;
use crate::format::wire::Reader;
use crate::protocol::{presence, tag, ttl, version};
use crate::{Error, Result, limits};

/// What an op asks about the existence of its record or store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Presence {
    /// Nothing.
    #[default]
    Any = presence::ANY,
    /// It must exist.
    Required = presence::REQUIRED,
    /// It must not.
    Forbidden = presence::FORBIDDEN,
    /// Of a put: it is skipped, unless the record exists and has an older store version.
    Outdated = presence::OUTDATED,
}

/// What must be true of a record for an op to apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// Whether it must exist.
    pub presence: Presence,
    /// The version that it must have, where `Some(None)` asks that there be no record.
    pub version: Option<Option<u64>>,
}

/// How long a written record lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ttl {
    /// Until it is removed.
    #[default]
    Forever,
    /// As long as the record that it replaces would have.
    Keep,
    /// This many milliseconds from the commit.
    Millis(u64),
    /// Until this many milliseconds after the Unix epoch.
    Until(u64),
}

/// What a record's value gives in each of its store's indexes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IndexValues<'a> {
    /// The [`Store::layout`](crate::Store::layout) that they were worked out for.
    pub layout: u32,
    /// For each value: its index's place in the store's list (1 byte), and its bytes behind a length.
    pub packed: &'a [u8],
}

impl<'a> IndexValues<'a> {
    pub(crate) fn iter(&self) -> impl Iterator<Item = Result<(usize, &'a [u8])>> {
        let mut reader = Reader(self.packed);
        std::iter::from_fn(move || {
            let place = usize::from(reader.u8()?);
            Some(match reader.bytes() {
                Some(value) if value.len() > limits::KEY_BYTES => {
                    Err(Error::KeyTooLarge { len: value.len() })
                }
                Some(value @ [0..=0xfe, ..]) => Ok((place, value)),
                _ => Err(Error::malformed()),
            })
        })
    }
}

/// A change to a store's indexes or settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Alteration {
    /// Adds an index, or a successor to one of a lower version. Unless the store is empty it must then be built.
    DefineIndex(IndexDefinition),
    /// Removes the index of this name. Yields 1 if it was there.
    DropIndex(String),
    /// Notes how far a build has come.
    AdvanceBuild {
        /// The index's number.
        index: u32,
        /// The key to go on from.
        from: Vec<u8>,
    },
    /// Makes the indexes of these numbers readable, all at once, and yields 1. If a record is still pending
    /// in a unique one, it finishes none and yields 0.
    FinishBuilds(Vec<u32>),
    /// Hands back the puts that would leave a record pending in an index. Yields 1, or 0 if an older
    /// transaction has a hold on the store.
    HoldPending {
        /// The index's number.
        index: u32,
        /// Names the transaction, and is lower for an older one.
        by: u64,
        /// For how long. 0 ends the hold.
        milliseconds: u64,
    },
    /// Removes those of these indexes that are still being built.
    AbandonBuilds(Vec<u32>),
    /// Raises the store's version to this, unless it is as high already.
    MoveToVersion(StoreVersion),
    /// Lets a newer version of the store use an index, under a definition of its own.
    ShareIndex {
        /// The index's number.
        index: u32,
        /// It must give the values that the index holds.
        definition: IndexDefinition,
    },
    /// Notes that the records of a span have been upgraded.
    AdvanceUpgrade {
        /// What they were upgraded to.
        version: StoreVersion,
        /// The first key of the span.
        start: Vec<u8>,
        /// The key to go on from.
        end: Vec<u8>,
    },
    /// Says whether the values that are put from now on are compressed.
    SetCompression(bool),
}

/// Stores a value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs, reason = "the types say what the fields are")]
pub struct Put<'a> {
    pub key: &'a [u8],
    pub condition: Condition,
    pub ttl: Ttl,
    pub dictionary: u32,
    pub store_version: StoreVersion,
    pub value: &'a [u8],
    pub index_values: IndexValues<'a>,
}

/// One write. Keys are tuple-encoded and relative to their store.
///
/// Each op yields a number, and a commit answers with their sum.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the types say what the fields are")]
pub enum Op<'a> {
    /// Yields 0.
    Put(StoreId, Put<'a>),
    /// Yields 1 if the record was there.
    Delete { store: StoreId, key: &'a [u8], condition: Condition },
    /// Changes only a record's expiry. Yields 1 if the record was there.
    Expire { store: StoreId, key: &'a [u8], ttl: Ttl },
    /// Adds to a counter, which gets `ttl` if it starts now. Yields the total.
    Add { store: StoreId, key: &'a [u8], amount: f64, ttl: Ttl },
    /// Removes every record of a span. Yields 0.
    Clear { store: StoreId, span: Span<'a> },
    /// Refuses the commit unless the record is there, which stands for a migration step's turn. Yields 0.
    Fence { store: StoreId, key: &'a [u8] },
    /// Fails if the store has a newer version. It goes with the ops that name no layout. Yields 0.
    RequireVersion(StoreId, StoreVersion),
    /// Makes a store unless it exists. Yields 0.
    Create { definition: Definition, presence: Presence },
    /// Removes a store of any kind, or only the alias if `name` is one. Yields 1 if it was there.
    Drop { name: &'a str },
    /// Yields 0, unless the change says otherwise.
    Naming(Naming),
    /// Enters a record in the index of this number, if it still holds `value` in `dictionary`. Yields 0.
    Backfill {
        store: StoreId,
        key: &'a [u8],
        dictionary: u32,
        store_version: StoreVersion,
        value: &'a [u8],
        index: u32,
        values: IndexValues<'a>,
    },
    /// Yields 0, unless the alteration says otherwise.
    Alter(StoreId, Alteration),
    /// Sets how long changes stay in the log; 0 turns the log off. Yields 0.
    KeepChanges { milliseconds: u64 },
}

impl<'a> Op<'a> {
    /// The ops in `bytes`, up to the first that is malformed.
    pub(crate) fn each(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut reader = Reader(bytes);
        std::iter::from_fn(move || if reader.is_empty() { None } else { Self::decode(&mut reader).ok() })
    }

    /// Takes one op off the front of `reader`, and checks it against the limits.
    pub fn decode(reader: &mut Reader<'a>) -> Result<Self> {
        let op = Self::parse(reader).ok_or_else(Error::malformed)?;
        match (op.record(), &op) {
            (Some((_, [] | [0xff, ..])), _) => Err(Error::malformed()),
            (Some((_, key)), _) if key.len() > limits::KEY_BYTES => {
                Err(Error::KeyTooLarge { len: key.len() })
            }
            (_, Self::Put(_, put)) if put.value.len() > limits::VALUE_BYTES => {
                Err(Error::ValueTooLarge { len: put.value.len() })
            }
            _ => Ok(op),
        }
    }

    /// The one record that it is about, if it is about one.
    pub(crate) fn record(&self) -> Option<(StoreId, &'a [u8])> {
        match *self {
            Self::Put(store, Put { key, .. })
            | Self::Delete { store, key, .. }
            | Self::Expire { store, key, .. }
            | Self::Add { store, key, .. }
            | Self::Backfill { store, key, .. } => Some((store, key)),
            _ => None,
        }
    }

    fn parse(reader: &mut Reader<'a>) -> Option<Self> {
        let tag = reader.u8()?;
        if tag == tag::CREATE {
            let presence = presence(reader)?;
            return Some(Self::Create {
                presence,
                definition: serde_json::from_slice(reader.bytes()?).ok()?,
            });
        }
        if tag == tag::DROP {
            return Some(Self::Drop { name: str::from_utf8(reader.bytes()?).ok()? });
        }
        if tag == tag::NAMING {
            return serde_json::from_slice(reader.bytes()?).ok().map(Self::Naming);
        }
        if tag == tag::KEEP_CHANGES {
            return Some(Self::KeepChanges { milliseconds: reader.f64()?.ceil() as u64 });
        }
        if tag == tag::REQUIRE_VERSION {
            return Some(Self::RequireVersion(StoreId(reader.u64()?), store_version(reader)?));
        }
        let (store, key) = (StoreId(reader.u64()?), reader.bytes()?);
        Some(match tag {
            tag::PUT => {
                let (condition, ttl) = (condition(reader)?, ttl(reader)?);
                let (dictionary, store_version) = (reader.u32()?, store_version(reader)?);
                let (value, index_values) = (reader.bytes()?, index_values(reader)?);
                Self::Put(store, Put { key, condition, ttl, dictionary, store_version, value, index_values })
            }
            tag::DELETE => Self::Delete { store, key, condition: condition(reader)? },
            tag::EXPIRE => Self::Expire { store, key, ttl: ttl(reader)? },
            tag::ADD => Self::Add { store, key, amount: reader.f64()?, ttl: ttl(reader)? },
            tag::CLEAR => Self::Clear { store, span: Span { start: key, end: reader.bytes()? } },
            tag::FENCE => Self::Fence { store, key },
            tag::BACKFILL => {
                let (dictionary, store_version) = (reader.u32()?, store_version(reader)?);
                let (value, index, values) = (reader.bytes()?, reader.u32()?, index_values(reader)?);
                Self::Backfill { store, key, dictionary, store_version, value, index, values }
            }
            tag::ALTER => Self::Alter(store, serde_json::from_slice(key).ok()?),
            _ => return None,
        })
    }
}

fn index_values<'a>(reader: &mut Reader<'a>) -> Option<IndexValues<'a>> {
    Some(IndexValues { layout: reader.u32()?, packed: reader.bytes()? })
}

fn store_version(reader: &mut Reader<'_>) -> Option<StoreVersion> {
    StoreVersion::new(reader.u32()?.into())
}

fn presence(reader: &mut Reader<'_>) -> Option<Presence> {
    match reader.u8()? {
        presence::ANY => Some(Presence::Any),
        presence::REQUIRED => Some(Presence::Required),
        presence::FORBIDDEN => Some(Presence::Forbidden),
        presence::OUTDATED => Some(Presence::Outdated),
        _ => None,
    }
}

fn condition(reader: &mut Reader<'_>) -> Option<Condition> {
    let presence = presence(reader)?;
    let version = match reader.f64()? {
        version::ANY => None,
        version::ABSENT => Some(None),
        version => Some(Some(version as u64)),
    };
    Some(Condition { presence, version })
}

fn ttl(reader: &mut Reader<'_>) -> Option<Ttl> {
    Some(match reader.f64()? {
        ttl::ENDLESS => Ttl::Forever,
        ttl::KEPT => Ttl::Keep,
        time if time <= ttl::UNTIL => Ttl::Until((ttl::UNTIL - time).ceil() as u64),
        milliseconds => Ttl::Millis(milliseconds.ceil() as u64),
    })
}
