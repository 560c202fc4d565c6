//! What a transaction must remember about its open savepoints.
//!
//! Each call has a depth: 0 through the transaction itself, and n through its nth open savepoint. A call
//! is an outer one when a deeper savepoint is open. Undoing that savepoint must not lose an outer write,
//! and must not leave the caller with an answer that rested on what was undone.

use crate::format::catalog::Catalog;
use crate::state::draft::Mark;

#[derive(Default)]
pub struct Savepoints {
    open: Vec<Savepoint>,
    outer_writes: Vec<OuterWrite>,
}

pub struct Savepoint {
    pub ops_len: usize,
    pub ends_len: usize,
    pub mark: Mark,
    /// Whether an outer call depends on this savepoint's writes in a way that a replay cannot check.
    pub is_relied_on: bool,
    has_written: bool,
    outer_writes_len: usize,
}

/// A write to make again after an undo.
pub struct OuterWrite {
    pub depth: usize,
    pub ops: Vec<u8>,
    /// What its caller was told. `None` if it was refused.
    pub answer: Option<f64>,
}

impl Savepoints {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// A savepoint that an outer call begins nests inside the open ones, and is undone with them.
    pub fn begin(&mut self, depth: usize, ops_len: usize, ends_len: usize, mark: Mark) {
        self.below(depth).for_each(|savepoint| savepoint.is_relied_on = true);
        let outer_writes_len = self.outer_writes.len();
        self.open.push(Savepoint {
            ops_len,
            ends_len,
            mark,
            is_relied_on: false,
            has_written: false,
            outer_writes_len,
        });
    }

    /// Ends the innermost savepoint, and keeps its writes.
    pub fn release(&mut self) {
        self.open.pop();
        if self.open.is_empty() {
            self.outer_writes.clear();
        }
    }

    /// Ends the innermost savepoint. Returns it, with the outer writes that were made while it was open.
    pub fn undo(&mut self) -> Option<(Savepoint, Vec<OuterWrite>)> {
        let savepoint = self.open.pop()?;
        let mut writes = self.outer_writes.split_off(savepoint.outer_writes_len);
        writes.retain(|write| write.depth <= self.open.len());
        Some((savepoint, writes))
    }

    #[inline]
    pub fn note_read(&mut self, depth: usize) {
        self.below(depth).for_each(|savepoint| savepoint.is_relied_on |= savepoint.has_written);
    }

    /// For a read of nothing but `catalog`.
    pub fn note_catalog_read(&mut self, depth: usize, catalog: &Catalog) {
        for savepoint in self.below(depth) {
            savepoint.is_relied_on |= !savepoint.mark.catalog().has_same_stores(catalog);
        }
    }

    #[inline]
    pub fn note_write(&mut self, depth: usize, ops: &[u8], answer: Option<f64>) {
        self.open.iter_mut().take(depth).for_each(|savepoint| savepoint.has_written |= answer.is_some());
        if depth < self.open.len() {
            self.outer_writes.push(OuterWrite { depth, ops: ops.into(), answer });
        }
    }

    fn below(&mut self, depth: usize) -> impl Iterator<Item = &mut Savepoint> {
        self.open.iter_mut().skip(depth)
    }
}
