//! Hands a frozen memtable to a checkpoint, a chunk at a time.

use std::sync::Arc;

use super::merge::MergedRuns;
use super::run::{Run, Value};
use crate::{Mutation, Result};

/// The last change of each key, in key order.
pub(crate) struct Changes<'a> {
    runs: &'a [Arc<Run>],
    merged: MergedRuns<'a>,
    entries: usize,
    /// The keys and inline values of the last chunk. A copy cannot fail halfway through a write to the tree.
    copied: Vec<u8>,
}

impl<'a> Changes<'a> {
    pub(super) fn new(runs: &'a [Arc<Run>]) -> Result<Self> {
        runs.iter().try_for_each(|run| run.verify())?;
        let merged = MergedRuns::from_key(runs, &[]);
        Ok(Self { runs, entries: merged.entries_left(), merged, copied: Vec::new() })
    }

    pub fn is_finished(&self) -> bool {
        self.merged.entries_left() == 0
    }

    /// The next changes, up to the one that reaches either limit, and the share of all that has then been given.
    /// That is 1 only at the end.
    pub fn next_chunk(&mut self, most_keys: usize, most_bytes: usize) -> Result<(Vec<Mutation<'_>>, f64)> {
        let (mut chunk, mut bytes) = (Vec::<Mutation<'_>>::new(), 0);
        let mut is_copied = Vec::new();
        self.copied.clear();
        for (key, value) in self.merged.by_ref().take(most_keys) {
            self.copied.extend_from_slice(key);
            if let Value::Inline(value) = value {
                self.copied.extend_from_slice(value);
            }
            is_copied.push(matches!(value, Value::Inline(_)));
            chunk.push((key, value.bytes()));
            bytes += key.len() + value.bytes().map_or(0, <[u8]>::len);
            if bytes >= most_bytes {
                break;
            }
        }
        self.runs.iter().try_for_each(|run| run.check())?;
        let mut rest = &self.copied[..];
        let mut copy_of = |original: &[u8]| rest.split_off(..original.len()).unwrap_or_default();
        for ((key, value), is_copied) in chunk.iter_mut().zip(is_copied) {
            *key = copy_of(key);
            if is_copied {
                *value = value.map(&mut copy_of);
            }
        }
        Ok((chunk, 1.0 - self.merged.entries_left() as f64 / self.entries.max(1) as f64))
    }
}
