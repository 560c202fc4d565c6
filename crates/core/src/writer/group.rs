//! Turns a group of commits into one batch of the engine's.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cairnkv_engine::{Batch, Durability};

use super::Commit;
use super::claims::{self, Claims};
use crate::draft::Draft;
use crate::edit::Editor;
use crate::read_set::Contested;
use crate::shared::Shared;
use crate::{Error, Result, catch_panic, clock};

/// Commits a group and answers each of its members. One that fails, fails alone.
pub fn commit(shared: &Shared, claims: &mut Claims, commits: Vec<Commit>) {
    claims.drop_lapsed();
    let any_full = commits.iter().any(|commit| commit.durability == Durability::Full);
    let durability = if any_full { Durability::Full } else { Durability::Relaxed };
    let answers = write(shared, durability, |editor| {
        Ok(commits
            .iter()
            .map(|commit| step(editor, |editor| apply(editor, claims, commit)))
            .collect::<Vec<_>>())
    });
    // When the engine fails, even a refusal may rest on a write that is now not there.
    let answers = answers.unwrap_or_else(|error| vec![Err(error); commits.len()]);

    let count =
        |wanted: fn(&Result<f64>) -> bool| answers.iter().filter(|answer| wanted(answer)).count() as u64;
    shared.counters.commits.fetch_add(count(Result::is_ok), Relaxed);
    shared
        .counters
        .conflicts
        .fetch_add(count(|answer| matches!(answer, Err(Error::Conflict { .. }))), Relaxed);
    shared.counters.groups.fetch_add(1, Relaxed);
    shared.queue.finished(commits.iter().map(Commit::bytes).sum());

    for (commit, answer) in commits.iter().zip(answers) {
        commit.reply.sink.deliver(commit.reply.id, answer);
    }
    for run in commits.chunk_by(|a, b| Arc::ptr_eq(&a.reply.sink, &b.reply.sink)) {
        run[0].reply.sink.wake();
    }
}

/// Lets `edit` change the latest state, in [`step`]s, and has the engine store the result.
pub fn write<T>(
    shared: &Shared,
    durability: Durability,
    mut edit: impl FnMut(&mut Editor<'_>) -> Result<T>,
) -> Result<T> {
    let mut prepare = |snapshot| {
        let state = shared.load(snapshot)?;
        let mut draft = Draft::new(&state);
        let value = edit(&mut Editor {
            shared,
            state: &state,
            draft: &mut draft,
            now: clock::now(),
            version: 0,
            spent: 0,
        })?;
        draft.summary.meta.key_tick = shared.keys.last_tick();
        let summary = draft.summary.clone();
        let batch = draft.into_batch();
        shared.cache.anticipate(&batch, summary.meta.sequence);
        Ok((batch, (value, summary)))
    };
    let mut prepared = None;
    catch_panic(|| {
        Ok(shared.engine.commit(durability, &mut |snapshot| {
            let (batch, result) = match catch_panic(|| prepare(snapshot)) {
                Ok((batch, result)) => (batch, Ok(result)),
                Err(error) => (Batch::new(), Err(error)),
            };
            prepared = Some(result);
            batch
        })?)
    })
    .inspect_err(|_| {
        if prepared.is_some() {
            shared.cache.clear();
        }
    })?;
    let (value, summary) =
        prepared.ok_or_else(|| Error::Internal("the engine prepared no commit".into()))??;
    shared.remember_catalog(summary.meta, &summary.catalog);
    shared.counters.expired.fetch_add(summary.expired, Relaxed);
    shared.release_latest();
    Ok(value)
}

/// Runs `edit` as one commit: whole or not at all, and under a sequence number of its own.
pub fn step<T>(editor: &mut Editor<'_>, edit: impl FnOnce(&mut Editor<'_>) -> Result<T>) -> Result<T> {
    editor.draft.forget_marks();
    let mark = editor.draft.mark();
    editor.version = editor.draft.summary.meta.sequence + 1;
    editor.spent = 0;
    let result = catch_panic(|| edit(editor));
    if result.is_err() {
        editor.draft.roll_back(mark);
    } else if editor.draft.written().next().is_some() {
        editor.draft.summary.meta.sequence = editor.version;
    }
    result
}

fn apply(editor: &mut Editor<'_>, claims: &mut Claims, commit: &Commit) -> Result<f64> {
    let Some(reads) = &commit.reads else { return editor.apply_all(&commit.ops) };
    if let Some(contested) = reads.lock().first_changed(&editor.view())? {
        return Err(conflict(editor, claims, commit, &contested));
    }
    let answer = editor.apply_all(&commit.ops);
    if let Some(turn) = commit.turn {
        if let Some(contested) = claims.in_the_way(turn, editor.draft.written()).filter(|_| answer.is_ok()) {
            return Err(conflict(editor, claims, commit, &contested));
        }
        claims.finished(turn);
    }
    answer
}

fn conflict(editor: &Editor<'_>, claims: &mut Claims, commit: &Commit, contested: &Contested) -> Error {
    let subject = claims::subject(contested);
    let ticket = commit.turn.map_or(0, |turn| claims.lost(turn, subject));
    Error::Conflict { what: contested.show(&editor.draft.summary.catalog), subject, ticket }
}
