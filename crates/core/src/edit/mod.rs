//! Applies ops to a [`Draft`], and keeps everything that is derived from records in step with them.
//!
//! An op that fails may leave the draft half changed; the caller rolls back to its mark.

mod records;
mod stores;
mod upkeep;

use std::sync::Arc;

use crate::draft::Draft;
use crate::op::Op;
use crate::record::Record;
use crate::shared::Shared;
use crate::state::State;
use crate::view::View;
use crate::wire::Reader;
use crate::{Error, Result, limits};

/// What a draft spends on a row beside its bytes.
const ROW_OVERHEAD: usize = 64;

pub struct Editor<'a> {
    pub shared: &'a Shared,
    pub state: &'a Arc<State>,
    pub draft: &'a mut Draft,
    pub now: u64,
    /// The version of what it writes: the commit's sequence number, or 0 in a preview.
    pub version: u64,
    /// The bytes of the commit so far, rows that it removes without naming them included.
    pub spent: usize,
}

impl Editor<'_> {
    pub fn view(&self) -> View<'_> {
        View { draft: Some(self.draft), now: self.now.into(), ..View::of(self.shared, self.state) }
    }

    /// Applies encoded ops, and returns the sum of what they yield.
    pub fn apply_all(&mut self, ops: &[u8]) -> Result<f64> {
        self.spend(ops.len())?;
        let (mut reader, mut sum) = (Reader(ops), 0.0);
        while !reader.is_empty() {
            sum += self.apply(&Op::decode(&mut reader)?)?;
        }
        Ok(sum)
    }

    fn apply(&mut self, op: &Op<'_>) -> Result<f64> {
        match op {
            Op::Put(store, put) => self.put(*store, put).map(|()| 0.0),
            Op::Delete { store, key, condition } => self.delete(*store, key, *condition).map(f64::from),
            Op::Expire { store, key, life } => self.expire(*store, key, *life).map(f64::from),
            Op::Add { store, key, amount, life } => self.add(*store, key, *amount, *life),
            Op::Clear { store, span } => self.clear(*store, *span).map(|()| 0.0),
            Op::Create { definition, presence } => self.create(definition, *presence).map(|()| 0.0),
            Op::Drop { name } => Ok(f64::from(self.drop_store(name))),
        }
    }

    /// Writes one of the database's own rows.
    fn put_internal(&mut self, row: &[u8], value: &[u8]) {
        self.draft.put(row, Record { version: self.version, value, ..Record::default() });
    }

    fn spend(&mut self, bytes: usize) -> Result<()> {
        self.spent += bytes;
        if self.spent > limits::TRANSACTION_BYTES { Err(Error::TransactionTooLarge) } else { Ok(()) }
    }
}
