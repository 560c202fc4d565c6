//! Ordered, atomic byte storage: the [`Engine`] trait and its implementations.
//!
//! An engine knows nothing of records, stores or transactions. It keeps one keyspace, hands out
//! snapshots of it, and applies batches to it one at a time.

pub mod btree;
pub mod conformance;
mod contract;
pub mod disk;
mod error;
mod logged;
pub mod lsm;
pub mod memory;
pub mod multi_process;
mod page_pool;
mod prefetch;
mod tree;

pub use contract::{Batch, Bytes, Direction, Durability, Engine, Sharing, Snapshot, Span, Stretch, Visitor};
pub use error::{Error, Result};
pub use logged::files::Remains;
pub use page_pool::PagePool;
pub use prefetch::{prefetch, prefetch_span};
