//! The running database: the writer thread, its queue, the watchers and the meters.

pub mod commit;
pub mod commit_counts;
pub mod histogram;
pub mod inner;
mod intervals;
pub mod meters;
mod observer;
pub mod queue;
pub mod reply;
pub mod rest;
pub mod retries;
pub mod watchers;
pub mod writer;
