//! The keyspace as a redb table. redb writes the file, and our own reader reads it, checking each page.
//!
//! Start at [`TreeFile`] for reading and at [`Tree`] for writing. `docs/internals/btree.md` has the design.

mod backend;
mod checked_map;
mod file;
mod guard;
mod header;
mod page;
mod page_cache;
mod pages;
mod pins;
mod read_check;
mod redb_snapshot;
mod row_key;
mod rows;
mod search;
mod snapshot;
mod tables;
mod verify;
mod writer;

pub(crate) use file::TreeFile;
pub(crate) use guard::guarded;
pub(crate) use redb_snapshot::RedbSnapshot;
pub(crate) use rows::write_rows;
pub(crate) use writer::Tree;

#[cfg(test)]
mod tests;
