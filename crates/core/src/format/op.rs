//! The writes that a commit is made of, and their byte layout. That layout only crosses the binding
//! and waits in the writer's queue; it is never stored.

use cairnkv_engine::Span;
use serde::{Deserialize, Serialize};

use crate::format::catalog::Definition;
use crate::format::ids::StoreId;
use crate::format::index::IndexDefinition;
use crate::format::wire::{Reader, Writer};
use crate::{Error, Result, limits};

/// What an op asks about the existence of its record or store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    /// Nothing.
    #[default]
    Any = 0,
    /// It must exist.
    Required = 1,
    /// It must not.
    Forbidden = 2,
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

/// A change to a store's indexes.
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
    /// Makes the indexes of these numbers answer, all at once. Yields 0 instead of 1, and changes no answer,
    /// if a record is still pending in one of them.
    FinishBuilds(Vec<u32>),
    /// Removes those of these indexes that are still being built.
    AbandonBuilds(Vec<u32>),
}

/// Stores a value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs, reason = "the types say what the fields are")]
pub struct Put<'a> {
    pub key: &'a [u8],
    pub condition: Condition,
    pub ttl: Ttl,
    pub dictionary: u32,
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
    /// Changes only a record's life. Yields 1 if it was there.
    Expire { store: StoreId, key: &'a [u8], ttl: Ttl },
    /// Adds to a counter, which gets `ttl` if it starts now. Yields the total.
    Add { store: StoreId, key: &'a [u8], amount: f64, ttl: Ttl },
    /// Removes every record of a span. Yields 0.
    Clear { store: StoreId, span: Span<'a> },
    /// Makes a store unless it exists. Yields 0.
    Create { definition: Definition, presence: Presence },
    /// Removes a store of any kind. Yields 1 if it was there.
    Drop { name: &'a str },
    /// Enters a record in the index of this number, if it still holds `value` in `dictionary`. Yields 0.
    Backfill {
        store: StoreId,
        key: &'a [u8],
        dictionary: u32,
        value: &'a [u8],
        index: u32,
        values: IndexValues<'a>,
    },
    /// Yields 0, unless the alteration says otherwise.
    Alter(StoreId, Alteration),
    /// Sets for how long changes are logged, where 0 is not at all. Yields 0.
    KeepChanges { milliseconds: u64 },
}

const PUT: u8 = 1;
const DELETE: u8 = 2;
const EXPIRE: u8 = 3;
const ADD: u8 = 4;
const CLEAR: u8 = 5;
const CREATE: u8 = 6;
const DROP: u8 = 7;
const BACKFILL: u8 = 8;
const ALTER: u8 = 9;
const KEEP_CHANGES: u8 = 10;

// Versions and lives are JavaScript numbers, whose negative values carry the special cases.
const ANY_VERSION: f64 = -1.0;
const NO_VERSION: f64 = -2.0;
const ENDLESS: f64 = -1.0;
const KEPT: f64 = -2.0;
/// A time is this less the time.
const UNTIL: f64 = -3.0;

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
        if tag == CREATE {
            let presence = presence(reader)?;
            return Some(Self::Create {
                presence,
                definition: serde_json::from_slice(reader.bytes()?).ok()?,
            });
        }
        if tag == DROP {
            return Some(Self::Drop { name: str::from_utf8(reader.bytes()?).ok()? });
        }
        if tag == KEEP_CHANGES {
            return Some(Self::KeepChanges { milliseconds: reader.f64()?.ceil() as u64 });
        }
        let (store, key) = (StoreId(reader.u64()?), reader.bytes()?);
        Some(match tag {
            PUT => {
                let (condition, ttl) = (condition(reader)?, ttl(reader)?);
                let (dictionary, value) = (reader.u32()?, reader.bytes()?);
                Self::Put(
                    store,
                    Put { key, condition, ttl, dictionary, value, index_values: index_values(reader)? },
                )
            }
            DELETE => Self::Delete { store, key, condition: condition(reader)? },
            EXPIRE => Self::Expire { store, key, ttl: ttl(reader)? },
            ADD => Self::Add { store, key, amount: reader.f64()?, ttl: ttl(reader)? },
            CLEAR => Self::Clear { store, span: Span { start: key, end: reader.bytes()? } },
            BACKFILL => {
                let (dictionary, value, index) = (reader.u32()?, reader.bytes()?, reader.u32()?);
                Self::Backfill { store, key, dictionary, value, index, values: index_values(reader)? }
            }
            ALTER => Self::Alter(store, serde_json::from_slice(key).ok()?),
            _ => return None,
        })
    }

    /// Appends the bytes that [`Op::decode`] reads. `src/ops.ts` writes the same.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut start = |tag, store: &StoreId, key: &[u8]| {
            out.put_u8(tag);
            out.put_u64(store.0);
            out.put_bytes(key);
        };
        match self {
            Self::Put(store, put) => {
                start(PUT, store, put.key);
                put_condition(out, put.condition);
                put_ttl(out, put.ttl);
                out.put_u32(put.dictionary);
                out.put_bytes(put.value);
                put_index_values(out, put.index_values);
            }
            Self::Delete { store, key, condition } => {
                start(DELETE, store, key);
                put_condition(out, *condition);
            }
            Self::Expire { store, key, ttl } => {
                start(EXPIRE, store, key);
                put_ttl(out, *ttl);
            }
            Self::Add { store, key, amount, ttl } => {
                start(ADD, store, key);
                out.put_f64(*amount);
                put_ttl(out, *ttl);
            }
            Self::Clear { store, span } => {
                start(CLEAR, store, span.start);
                out.put_bytes(span.end);
            }
            Self::Create { definition, presence } => {
                out.put(&[CREATE, *presence as u8]);
                out.put_bytes(&serde_json::to_vec(definition).unwrap_or_default());
            }
            Self::Backfill { store, key, dictionary, value, index, values } => {
                start(BACKFILL, store, key);
                out.put_u32(*dictionary);
                out.put_bytes(value);
                out.put_u32(*index);
                put_index_values(out, *values);
            }
            Self::Alter(store, alteration) => {
                start(ALTER, store, &serde_json::to_vec(alteration).unwrap_or_default())
            }
            Self::KeepChanges { milliseconds } => {
                out.put_u8(KEEP_CHANGES);
                out.put_f64(*milliseconds as f64);
            }
            Self::Drop { name } => {
                out.put_u8(DROP);
                out.put_bytes(name.as_bytes());
            }
        }
    }
}

fn index_values<'a>(reader: &mut Reader<'a>) -> Option<IndexValues<'a>> {
    Some(IndexValues { layout: reader.u32()?, packed: reader.bytes()? })
}

fn put_index_values(out: &mut Vec<u8>, values: IndexValues<'_>) {
    out.put_u32(values.layout);
    out.put_bytes(values.packed);
}

fn presence(reader: &mut Reader<'_>) -> Option<Presence> {
    [Presence::Any, Presence::Required, Presence::Forbidden].get(usize::from(reader.u8()?)).copied()
}

fn condition(reader: &mut Reader<'_>) -> Option<Condition> {
    let presence = presence(reader)?;
    let version = match reader.f64()? {
        ANY_VERSION => None,
        NO_VERSION => Some(None),
        version => Some(Some(version as u64)),
    };
    Some(Condition { presence, version })
}

fn put_condition(out: &mut Vec<u8>, condition: Condition) {
    out.put_u8(condition.presence as u8);
    out.put_f64(condition.version.map_or(ANY_VERSION, |wanted| wanted.map_or(NO_VERSION, |v| v as f64)));
}

fn ttl(reader: &mut Reader<'_>) -> Option<Ttl> {
    Some(match reader.f64()? {
        ENDLESS => Ttl::Forever,
        KEPT => Ttl::Keep,
        time if time <= UNTIL => Ttl::Until((UNTIL - time).ceil() as u64),
        milliseconds => Ttl::Millis(milliseconds.ceil() as u64),
    })
}

fn put_ttl(out: &mut Vec<u8>, ttl: Ttl) {
    out.put_f64(match ttl {
        Ttl::Forever => ENDLESS,
        Ttl::Keep => KEPT,
        Ttl::Millis(milliseconds) => milliseconds as f64,
        Ttl::Until(time) => UNTIL - time as f64,
    });
}
