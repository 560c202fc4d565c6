//! Has the engine store one draft, and then tells the caches and the watchers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cairnkv_engine::{Batch, Durability, Error as EngineError};

use crate::format::change::ChangeEntry;
use crate::format::ids::Position;
use crate::read::dry_run::dry_run;
use crate::runtime::inner::DatabaseInner;
use crate::state::clock;
use crate::state::draft::{Draft, Summary};
use crate::state::snapshot::State;
use crate::write::edit::{ChangeRecorder, Editor, WatchedStores};
use crate::{Error, Result, catch_panic};

/// Bounded, since a batch that always outlasts the write lock would be overtaken for ever.
const MOST_ATTEMPTS: usize = 8;

struct Prepared<T> {
    value: T,
    summary: Summary,
    changes: Vec<ChangeEntry>,
    base: Arc<State>,
    now: u64,
    watched: WatchedStores,
}

/// Which of its runs an edit is called for.
pub enum Pass<'a, T> {
    /// Only to learn what it reads. It must leave no trace outside the draft.
    Rehearsal,
    Real,
    /// On the same state as the real one, which returned this. It must make the same commits.
    Again(&'a T),
}

/// Lets `edit` make commits on the latest state, and stores them together.
///
/// A batch that was overtaken is known not to be stored, so `edit` makes it anew on the later state.
pub fn write<T>(
    shared: &DatabaseInner,
    durability: Durability,
    mut edit: impl FnMut(&mut Editor<'_>, Pass<'_, T>) -> Result<T>,
) -> Result<T> {
    for _ in 1..MOST_ATTEMPTS {
        match attempt(shared, durability, &mut edit) {
            Err(Error::Engine(EngineError::Overtaken)) => {}
            outcome => return outcome,
        }
    }
    attempt(shared, durability, edit)
}

fn attempt<T>(
    shared: &DatabaseInner,
    durability: Durability,
    mut edit: impl FnMut(&mut Editor<'_>, Pass<'_, T>) -> Result<T>,
) -> Result<T> {
    let mut run = |base: Arc<State>, now, pass: Pass<'_, T>| {
        let (mut draft, watched) = (Draft::new(&base), shared.watchers.watched_stores());
        let mut editor = Editor::new(
            &shared.context,
            &base,
            &mut draft,
            now,
            Some(ChangeRecorder::watching(watched.clone())),
        );
        let value = edit(&mut editor, pass)?;
        let changes = editor.recorder.map(|recorder| recorder.changes).unwrap_or_default();
        draft.summary.meta.key_tick = shared.keys.last_tick();
        Ok((Prepared { value, summary: draft.summary.clone(), changes, base, now, watched }, draft))
    };
    let mut prepared = None;
    let mut prepare = |snapshot| {
        let outcome = catch_panic(|| {
            let (base, now) = (shared.load(snapshot)?, clock::now());
            if shared.is_remote() {
                dry_run(&base, |stage| drop(run(stage.clone(), now, Pass::Rehearsal)))?;
            }
            let (prepared, draft) = run(base, now, Pass::Real)?;
            let batch = draft.into_batch();
            shared.context.cache.write_through(&batch, prepared.summary.meta.sequence);
            Ok((prepared, batch))
        });
        let (outcome, batch) =
            outcome.map_or_else(|error| (Err(error), Batch::new()), |(done, batch)| (Ok(done), batch));
        prepared = Some(outcome);
        batch
    };
    if let Err(error) = catch_panic(|| Ok(shared.engine.commit(durability, &mut prepare)?)) {
        if prepared.is_some() {
            shared.context.cache.clear();
        }
        return Err(error);
    }
    let mut done = prepared.ok_or_else(|| Error::Internal("the engine prepared no commit".into()))??;
    shared.remember_catalog(done.summary.meta, &done.summary.catalog);
    shared.meters.expired.fetch_add(done.summary.expired, Relaxed);
    shared.known_sequence.fetch_max(done.summary.meta.sequence, Relaxed);
    shared.release_latest();
    // There the watchers are fed from the log, which has everyone's commits in their order.
    if shared.is_shared() {
        return Ok(done.value);
    }
    let end = Position::end_of(done.summary.meta.sequence);

    let log_was_on = done.base.meta.log_keep_ms > 0;
    // Someone who began to watch during the sync may have read what these commits have now replaced.
    if !shared.watchers.watched_stores().is_subset(&done.watched) {
        match catch_panic(|| run(done.base, done.now, Pass::Again(&done.value))) {
            Ok((again, _)) => done.changes = again.changes,
            Err(error) => shared.watchers.fail(&error, end),
        }
    }
    // Readers of the log must also learn that it has been turned off.
    if !done.changes.is_empty() || log_was_on && done.summary.meta.log_keep_ms == 0 {
        shared.watchers.publish(&done.changes, Position::default(), end);
    }
    Ok(done.value)
}
