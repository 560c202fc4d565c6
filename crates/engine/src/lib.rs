//! Ordered, atomic byte storage: the [`Engine`] trait and its implementations.
//!
//! An engine knows nothing of records, stores or transactions. It keeps one keyspace, hands out
//! snapshots of it, and applies batches to it one at a time.
//!
//! Each module imports only from those above it:
//!
//! | Module        | Holds                                                                  |
//! | ------------- | ---------------------------------------------------------------------- |
//! | `contract`    | The traits that the core uses. Read this first                         |
//! | `disk`        | Files and directories, behind traits that tests can replace            |
//! | `wal`         | The write-ahead log and the memtables, which `btree` and `lsm` share   |
//! | `tree`        | The keyspace as a redb table                                           |
//! | `gaps`        | The ranges known to be empty, which let scans skip removed rows        |
//! | `btree`       | The default engine: `wal` in front of `tree`                           |
//! | `lsm`         | `wal` in front of fjall's sorted tables                                |
//! | `memory`      | `tree` in memory: the smallest example of an engine                    |
//! | `conformance` | The checks that every engine must pass, behind the `testing` feature   |

pub mod btree;
mod checksum;
#[cfg(feature = "testing")]
pub mod conformance;
mod contract;
pub mod disk;
mod error;
pub mod gaps;
pub mod lsm;
pub mod memory;
mod prefetch;
mod tree;
mod wal;

pub use checksum::checksum;
pub use contract::{
    Batch, Bytes, Direction, Durability, Engine, Mutation, Observer, ScanHint, Sharing, Snapshot, Span,
    Visitor, WriteTransaction,
};
pub use error::{Error, Result};
pub use prefetch::{prefetch, prefetch_span};
pub use wal::files::OnDiskState;
