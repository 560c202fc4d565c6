//! A snapshot in which a memtable hides what an older snapshot says of the same keys.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::memtable::Memtable;
use crate::{Direction, Result, Snapshot, Span, Visitor};

pub(super) struct Layered {
    memtable: Arc<Memtable>,
    sequence: u64,
    base: Arc<dyn Snapshot>,
}

impl Layered {
    /// The commits of `memtable` up to `sequence`, over `base`. An empty memtable costs reads nothing.
    pub fn over(base: Arc<dyn Snapshot>, memtable: &Arc<Memtable>, sequence: u64) -> Arc<dyn Snapshot> {
        if memtable.bytes() == 0 {
            base
        } else {
            Arc::new(Self { memtable: memtable.clone(), sequence, base })
        }
    }
}

impl Snapshot for Layered {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        match self.memtable.get(key, self.sequence) {
            Some(Some(value)) => found(&value),
            Some(None) => {}
            None => self.base.get(key, found)?,
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let mut changes = self.memtable.changes(span, direction, self.sequence);
        let mut merge = |base_key: &[u8], base_value: &[u8]| {
            let is_due = |key: &[u8]| match direction {
                Direction::Forward => key <= base_key,
                Direction::Reverse => key >= base_key,
            };
            while let Some((key, value)) = changes.next_if(is_due) {
                if let Some(value) = value {
                    visit(&key, &value)?;
                }
                if *key == *base_key {
                    return ControlFlow::Continue(());
                }
            }
            visit(base_key, base_value)
        };
        let mut flow = ControlFlow::Continue(());
        self.base.scan(span, direction, &mut |key, value| {
            flow = merge(key, value);
            flow
        })?;
        while flow.is_continue()
            && let Some((key, value)) = changes.next_if(|_| true)
        {
            if let Some(value) = value {
                flow = visit(&key, &value);
            }
        }
        Ok(())
    }
}
