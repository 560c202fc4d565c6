//! Reads: gets, scans, counts and index lookups, on a snapshot or a draft.

pub mod dry_run;
pub mod view;
