//! Has the engine store one draft, and then tells the caches and the watchers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cairnkv_engine::{Batch, Durability};

use crate::changes::{Change, Interest};
use crate::draft::{Draft, Summary};
use crate::edit::{Editor, Journal};
use crate::shared::Shared;
use crate::state::State;
use crate::{Error, Result, catch_panic, clock};

struct Prepared<T> {
    value: T,
    summary: Summary,
    changes: Vec<Change>,
    base: Arc<State>,
    now: u64,
    watched: Interest,
}

/// Lets `edit` make commits on the latest state, and stores them together.
///
/// `edit` may be called once more on the same state, with what it returned, and must then make the
/// same commits again.
pub fn write<T>(
    shared: &Shared,
    durability: Durability,
    mut edit: impl FnMut(&mut Editor<'_>, Option<&T>) -> Result<T>,
) -> Result<T> {
    let mut run = |base: Arc<State>, now, earlier: Option<&T>| {
        let (mut draft, watched) = (Draft::new(&base), shared.watchers.interest());
        let mut editor =
            Editor::new(shared, &base, &mut draft, now, Some(Journal::watching(watched.clone())));
        let value = edit(&mut editor, earlier)?;
        let changes = editor.journal.map(|journal| journal.changes).unwrap_or_default();
        draft.summary.meta.key_tick = shared.keys.last_tick();
        Ok((Prepared { value, summary: draft.summary.clone(), changes, base, now, watched }, draft))
    };
    let mut prepared = None;
    let mut prepare = |snapshot| {
        let outcome = catch_panic(|| {
            let (prepared, draft) = run(shared.load(snapshot)?, clock::now(), None)?;
            let batch = draft.into_batch();
            shared.cache.anticipate(&batch, prepared.summary.meta.sequence);
            Ok((prepared, batch))
        });
        let (outcome, batch) =
            outcome.map_or_else(|error| (Err(error), Batch::new()), |(done, batch)| (Ok(done), batch));
        prepared = Some(outcome);
        batch
    };
    if let Err(error) = catch_panic(|| Ok(shared.engine.commit(durability, &mut prepare)?)) {
        if prepared.is_some() {
            shared.cache.clear();
        }
        return Err(error);
    }
    let mut done = prepared.ok_or_else(|| Error::Internal("the engine prepared no commit".into()))??;
    shared.remember_catalog(done.summary.meta, &done.summary.catalog);
    shared.counters.expired.fetch_add(done.summary.expired, Relaxed);
    shared.release_latest();

    let log_was_on = done.base.meta.log_keep_ms > 0;
    // Someone who began to watch during the sync may have read what these commits have now replaced.
    if !shared.watchers.interest().is_subset(&done.watched) {
        match catch_panic(|| run(done.base, done.now, Some(&done.value))) {
            Ok((again, _)) => done.changes = again.changes,
            Err(error) => shared.watchers.fail(&error),
        }
    }
    // Readers of the log must also learn that it has been turned off.
    if !done.changes.is_empty() || log_was_on && done.summary.meta.log_keep_ms == 0 {
        shared.watchers.publish(&done.changes);
    }
    Ok(done.value)
}
