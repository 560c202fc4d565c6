//! A histogram with fixed bounds, in the form that Prometheus uses.

use serde::Serialize;

/// Counts of values by the least bound that they do not exceed.
#[derive(Clone, Debug, Serialize)]
pub struct Histogram {
    bounds: &'static [f64],
    /// One for each bound, and a last for what exceeds them all.
    counts: Vec<u64>,
    sum: f64,
    count: u64,
}

impl Histogram {
    pub fn new(bounds: &'static [f64]) -> Self {
        Self { bounds, counts: vec![0; bounds.len() + 1], sum: 0.0, count: 0 }
    }

    pub fn observe(&mut self, value: f64) {
        self.counts[self.bounds.partition_point(|bound| *bound < value)] += 1;
        self.sum += value;
        self.count += 1;
    }
}
