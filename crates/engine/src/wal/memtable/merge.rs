//! Reads several runs as one, and merges them into one a step at a time.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::run::{Run, Value};
use super::run_writer::RunWriter;
use super::sorted_map::{KeyPrefix, prefix_of};
use crate::disk::File;
use crate::{Direction, Span};

const FLUSH_BYTES: usize = 256 << 10;

/// The next entry of a run, and the places of those after it.
struct Cursor<'a> {
    prefix: KeyPrefix,
    key: &'a [u8],
    value: Value<'a>,
    run: &'a Run,
    left: Range<usize>,
}

impl<'a> Cursor<'a> {
    #[inline]
    fn first_of(run: &'a Run, mut left: Range<usize>, direction: Direction) -> Option<Self> {
        let (key, value) = run.entry(match direction {
            Direction::Forward => left.next()?,
            Direction::Reverse => left.next_back()?,
        });
        Some(Self { prefix: prefix_of(key), key, value, run, left })
    }
}

/// The last change of each key in some runs. [`Run::check`] must follow.
pub(in crate::wal) struct MergedRuns<'a> {
    /// Newest first.
    cursors: Vec<Cursor<'a>>,
    direction: Direction,
}

impl<'a> MergedRuns<'a> {
    pub fn within(runs: &'a [Arc<Run>], span: Span<'_>, direction: Direction) -> Self {
        let cursor = |run: &'a Arc<Run>| {
            let start = run.rank(span.start);
            (start < run.keys && run.entry(start).0 < span.end)
                .then(|| Cursor::first_of(run, start..run.rank(span.end), direction))?
        };
        Self { cursors: runs.iter().filter_map(cursor).collect(), direction }
    }

    pub(super) fn from_key(runs: &'a [Arc<Run>], start: &[u8]) -> Self {
        let direction = Direction::Forward;
        let cursor = |run: &'a Arc<Run>| Cursor::first_of(run, run.rank(start)..run.keys, direction);
        Self { cursors: runs.iter().filter_map(cursor).collect(), direction }
    }

    /// How many entries are unread, counting a key once for each run that has it.
    pub(super) fn entries_left(&self) -> usize {
        self.cursors.iter().map(|cursor| cursor.left.len() + 1).sum()
    }

    #[inline]
    fn step(&mut self, at: usize) {
        let Cursor { run, left, .. } = &self.cursors[at];
        match Cursor::first_of(run, left.clone(), self.direction) {
            Some(next) => self.cursors[at] = next,
            None => drop(self.cursors.remove(at)),
        }
    }
}

impl<'a> Iterator for MergedRuns<'a> {
    type Item = (&'a [u8], Value<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let earlier = if self.direction == Direction::Forward { Ordering::Less } else { Ordering::Greater };
        let (mut first, mut winner, mut is_repeated) = (self.cursors.first()?, 0, false);
        for (at, cursor) in self.cursors.iter().enumerate().skip(1) {
            let order = cursor.prefix.cmp(&first.prefix).then_with(|| cursor.key.cmp(first.key));
            is_repeated |= order.is_eq();
            (first, winner) = if order == earlier { (cursor, at) } else { (first, winner) };
        }
        let Cursor { prefix, key, value, .. } = *first;
        if is_repeated {
            for at in (winner + 1..self.cursors.len()).rev() {
                if self.cursors[at].prefix == prefix && self.cursors[at].key == key {
                    self.step(at);
                }
            }
        }
        self.step(winner);
        Some((key, value))
    }
}

/// A merge that is under way.
pub(super) struct Merge {
    inputs: Vec<Arc<Run>>,
    /// The least key that it has yet to write.
    next_key: Vec<u8>,
    writer: RunWriter,
    file: Option<Arc<dyn File>>,
    has_failed: bool,
}

impl Merge {
    /// `inputs` are newest first. Without a file, the merged run stays in memory.
    pub fn new(inputs: Vec<Arc<Run>>, file: Option<Arc<dyn File>>) -> Self {
        let writer = RunWriter::new(inputs.iter().map(|run| run.keys).sum(), 2 * FLUSH_BYTES);
        Self { inputs, next_key: Vec::new(), writer, file, has_failed: false }
    }

    pub fn input_count(&self) -> usize {
        self.inputs.len()
    }

    /// Writes up to `keys` keys, and returns whether there is more to do.
    pub fn advance(&mut self, keys: usize) -> bool {
        let mut merged = MergedRuns::from_key(&self.inputs, &self.next_key);
        for (key, value) in merged.by_ref().take(keys) {
            self.writer.push(key, value);
            if let Some(file) = self.file.as_ref().filter(|_| self.writer.buffered_bytes() >= FLUSH_BYTES)
                && self.writer.flush(&**file).is_err()
            {
                self.has_failed = true;
                return false;
            }
        }
        self.has_failed = self.inputs.iter().any(|run| run.check().is_err());
        merged.next().map(|(key, _)| key.clone_into(&mut self.next_key)).is_some() && !self.has_failed
    }

    /// `None` if it has failed.
    pub fn finish(self) -> Option<Run> {
        if self.has_failed || self.inputs.iter().any(|run| run.verify().is_err()) {
            return None;
        }
        match self.file {
            Some(file) => self.writer.finish_in(&*file).ok(),
            None => Some(self.writer.finish(None)),
        }
    }
}
