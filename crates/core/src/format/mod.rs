//! Byte layouts and the types that they hold: ids, keys, records, the catalog, changes and ops. No I/O.

pub mod catalog;
pub mod change;
pub mod change_log;
pub mod cleared;
pub mod compression;
pub mod edge;
pub mod fold;
pub mod ids;
pub mod index;
pub mod key_text;
pub mod keyspace;
pub mod names;
pub mod op;
pub mod record;
pub mod space_stats;
pub mod store_version;
pub mod wire;
