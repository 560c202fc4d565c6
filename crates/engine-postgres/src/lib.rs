//! A cairnkv engine on a PostgreSQL server, which any number of machines may share.
//!
//! A commit takes the next number under a row lock and inserts a new version of each key that it
//! changes. A snapshot is only such a number, so it holds no connection. Leases tell the collector
//! which old versions are still read. `docs/internals/postgres.md` describes the tables.

mod address;
mod cache;
mod commit;
mod commit_id;
mod connection;
mod engine;
mod failure;
mod gaps;
mod gc;
mod head;
mod hot_keys;
mod key;
mod options;
mod read;
mod schema;
mod server;
mod snapshot;
mod socket;
mod sql;
mod tls;
mod verify;

pub use engine::Postgres;
pub use options::{LONGEST_DURATION, Options};
