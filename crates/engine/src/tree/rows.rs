//! Writes the table of rows.

use std::ops::Bound;

use redb::{Table, TableDefinition, WriteTransaction};

use super::row_key::RowKey;
use super::tables;
use crate::{Mutation, prefetch, prefetch_span};

pub(super) const ROWS: TableDefinition<RowKey, &[u8]> = TableDefinition::new(tables::ROWS);

/// A cursor beats single inserts once this many keys fall between the same two neighbours.
const CURSOR_RUN: usize = 8;
/// How many keys go in singly before the next look for such a run.
const SINGLE_RUN: usize = 64;
/// A memtable's values lie in order of arrival, so each is fetched from memory this many changes early.
const FETCH_AHEAD: usize = 4;

/// Applies `changes`, which are in key order.
pub(crate) fn write_rows(
    transaction: &WriteTransaction,
    mut changes: &[Mutation<'_>],
) -> std::result::Result<(), redb::Error> {
    let table = &mut transaction.open_table(ROWS)?;
    while !changes.is_empty() {
        let mut done = if changes.len() >= CURSOR_RUN { insert_run(table, changes)? } else { 0 };
        if done == 0 {
            done = changes.len().min(SINGLE_RUN);
            for (at, &(key, value)) in changes[..done].iter().enumerate() {
                prefetch_mutation(changes.get(at + FETCH_AHEAD));
                match value {
                    Some(value) => table.insert(key, value)?,
                    None => table.remove(key)?,
                };
            }
        }
        changes = &changes[done..];
    }
    Ok(())
}

fn prefetch_mutation(change: Option<&Mutation<'_>>) {
    if let Some((key, value)) = change {
        prefetch(key.as_ptr());
        value.iter().for_each(|value| prefetch_span(value.as_ptr(), (value.len() + 63).min(256)));
    }
}

/// Applies the leading changes that share one gap of the table, if they are many. Returns how many.
fn insert_run(
    table: &mut Table<RowKey, &[u8]>,
    changes: &[Mutation<'_>],
) -> std::result::Result<usize, redb::Error> {
    let mut cursor = table.lower_bound_mut(Bound::Included(changes[0].0))?;
    let mut run = match cursor.peek_next()? {
        Some((next, _)) => changes.iter().take_while(|(key, _)| *key < next.value()).count(),
        None => changes.len(),
    };
    if run < CURSOR_RUN {
        run = 0;
    }
    for (at, &(key, value)) in changes[..run].iter().enumerate() {
        prefetch_mutation(changes.get(at + FETCH_AHEAD));
        // A key inside a gap is absent, so there is nothing to remove.
        if let Some(value) = value {
            cursor.insert_before(key, value)?;
        }
    }
    cursor.close()?;
    Ok(run)
}
