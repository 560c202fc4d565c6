//! What an open database keeps in memory: snapshots, drafts, read sets, caches and pins.

pub mod cache;
pub mod clock;
pub mod compressor;
pub mod context;
pub mod dictionaries;
pub mod draft;
pub mod generated_keys;
pub mod latest;
pub mod pieces;
pub mod pins;
pub mod read_set;
pub mod removed;
pub mod snapshot;
pub mod trainer;
