//! Counters and histograms that the writer and the handles update, and that `stats` reports.

use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use serde::Serialize;

use crate::runtime::histogram::Histogram;

/// What has happened since this process opened the database.
#[derive(Default)]
pub struct Meters {
    pub commits: AtomicU64,
    pub groups: AtomicU64,
    pub conflicts: AtomicU64,
    pub expired: AtomicU64,
    pub updates: AtomicU64,
    pub views: AtomicU64,
    pub timings: Mutex<Timings>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Timings {
    pub commit_latency: Histogram,
    pub group_size: Histogram,
}

impl Default for Timings {
    fn default() -> Self {
        Self {
            commit_latency: Histogram::new(&[
                0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0,
            ]),
            group_size: Histogram::new(&[1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 1024.0, 4096.0]),
        }
    }
}
