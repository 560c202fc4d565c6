//! The database: stores of checksummed records, serializable transactions, expiry and caching,
//! on any [`Engine`](cairnkv_engine::Engine).
//!
//! It knows nothing of Node, and never decodes a value. Reads go through a [`View`]; writes are
//! lists of [`Op`]s, which one writer thread validates and commits in groups.
//!
//! Each folder imports only from those before it: `format`, `state`, `read`, `write`, `runtime`, `api`.
//! Any of them may use `error`, `limits`, `options` and `protocol`.

mod api;
mod error;
mod format;
pub mod limits;
mod options;
pub mod protocol;
mod read;
mod runtime;
mod state;
mod write;

pub use api::database::{Compaction, Database};
pub use api::dump::{Exporter, Importer, Progress};
pub use api::open::destroy;
pub use api::stats::Stats;
pub use api::transaction::Transaction;
pub use api::verify::Verification;
pub use cairnkv_engine::{Direction, Durability, Span};
pub use error::{Error, Result, Subject, catch_panic};
pub use format::catalog::{Definition, Kind, Store};
pub use format::edge::End;
pub use format::fold::fold_case;
pub use format::ids::{Position, StoreId};
pub use format::index::IndexDefinition;
pub use format::names::{Dropped, Naming};
pub use format::op::{Alteration, Condition, IndexValues, Op, Presence, Put, Ttl};
pub use format::record::Record;
pub use format::store_version::StoreVersion;
pub use format::wire;
pub use options::{EngineKind, Options};
pub use read::view::{Lookup, Source, View};
pub use runtime::commit::Turn;
pub use runtime::commit_counts::COMMIT_COUNTS;
pub use runtime::inner::{Ready, WritePause};
pub use runtime::reply::{Reply, ReplySink};
pub use runtime::retries::Retry;
pub use runtime::watchers::Watcher;
