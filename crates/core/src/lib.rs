//! The database: stores of checksummed records, serializable transactions, expiry and caching,
//! on any [`Engine`](cairnkv_engine::Engine).
//!
//! It knows nothing of Node, and never decodes a value. Reads go through a [`View`]; writes are
//! lists of [`Op`]s, which one writer thread validates and commits in groups.

mod cache;
mod catalog;
mod changes;
mod clock;
mod database;
mod dictionaries;
mod directory;
mod draft;
mod dump;
mod edge;
mod edit;
mod engines;
mod error;
mod generated_keys;
mod guarded;
mod histogram;
mod index;
mod instance;
mod key_text;
mod keyspace;
mod op;
mod open;
mod options;
mod pins;
mod read_set;
mod record;
mod rehearsal;
mod savepoints;
mod shared;
mod state;
mod stats;
mod subject;
mod tally;
mod transaction;
mod verify;
mod view;
pub mod wire;
mod writer;

/// The limits, which are the same on every engine.
pub mod limits {
    include!(concat!(env!("OUT_DIR"), "/limits.rs"));
}

pub use cairnkv_engine::{Direction, Durability, PagePool, Span};
pub use catalog::{Definition, Kind, Store, StoreId};
pub use changes::{Position, Watcher};
pub use database::{Compaction, Database};
pub use dump::{Exporter, Importer, Progress};
pub use edge::End;
pub use engines::EngineKind;
pub use error::{Error, Result, catch_panic};
pub use index::IndexDefinition;
pub use op::{Alteration, Condition, IndexValues, Life, Op, Presence, Put};
pub use open::destroy;
pub use options::Options;
pub use record::Record;
pub use stats::Stats;
pub use subject::Subject;
pub use transaction::Transaction;
pub use verify::Verification;
pub use view::{Lookup, View};
pub use writer::{Reply, Sink, Turn};
