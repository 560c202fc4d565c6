//! Group commit, the path of every write that a caller makes: begin, validate, apply, log, publish, answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cairnkv_engine::Durability;

use super::batch::{OpenWrite, retry_if_overtaken};
use super::claims::{self, Claims};
use crate::format::op::Op;
use crate::runtime::commit::Commit;
use crate::runtime::inner::DatabaseInner;
use crate::runtime::meters::Meters;
use crate::write::edit::{Editor, FEW_OPS_BYTES};
use crate::write::validation::Contested;
use crate::{Error, Result};

/// The records of this many small commits are prefetched together.
const NEARBY_COMMITS: usize = 32;

/// A group that could not begin.
pub struct Blocked {
    pub commits: Vec<Commit>,
    pub cause: Error,
}

/// Stores a group of commits with one sync, and answers each. A commit that is refused leaves the
/// others alone; a failure of the engine fails them all. If another process is in the way for longer
/// than `patience`, the group comes back untouched.
pub fn commit(
    db: &DatabaseInner,
    claims: &mut Claims,
    commits: Vec<Commit>,
    patience: Duration,
) -> std::result::Result<(), Blocked> {
    // Commits without ops only ask to be answered in their turn, which needs no engine.
    if commits.iter().all(|commit| commit.ops.is_empty()) {
        answer(db, &commits, commits.iter().map(answer_to_empty).collect());
        return Ok(());
    }
    if db.are_writes_paused() {
        return Err(Blocked { commits, cause: Error::OCCUPIED });
    }
    let any_full = commits.iter().any(|commit| commit.durability == Durability::Full);
    let durability = if any_full { Durability::Full } else { Durability::Relaxed };
    let has_turns = commits.iter().any(|commit| commit.turn.is_some());
    let (mut is_stale, mut has_begun) = (vec![false; commits.len()], false);

    let outcome = retry_if_overtaken(|| {
        // 1. Begin: take the write lock and the latest state.
        let write = OpenWrite::begin(db, patience)?;
        has_begun = true;
        write.prefetch_if_remote(|editor| dry_run(editor, &commits))?;
        // 2. Validate and 3. apply, one commit after another, so that each sees those before it.
        let shared = write.shared_words().filter(|_| has_turns);
        if has_turns {
            claims.load(shared, &db.retries);
        }
        let (answers, applied) = write.apply(|editor| apply_each(editor, claims, &commits, &mut is_stale));
        shared.into_iter().for_each(|shared| claims.store(shared));
        // 4. Log: the engine stores the whole group as one batch, and syncs.
        let logged = write.log(applied, durability)?;
        // 5. Publish to readers and watchers.
        logged.publish(|editor| reapply(editor, &commits, &answers));
        Ok(answers)
    });
    // 6. Answer.
    match outcome {
        Ok(answers) => answer(db, &commits, answers),
        Err(cause) if cause.is_locked() && !has_begun => return Err(Blocked { commits, cause }),
        Err(error) => answer(db, &commits, answers_to_failure(&error, &is_stale)),
    }
    Ok(())
}

/// Answers commits that were never applied. One without ops has had its turn all the same.
pub fn refuse(db: &DatabaseInner, commits: &[Commit], error: &Error) {
    let refusal =
        |commit: &Commit| if commit.ops.is_empty() { answer_to_empty(commit) } else { Err(error.clone()) };
    answer(db, commits, commits.iter().map(refusal).collect());
}

/// Reads what [`apply_each`] will read, without touching claims or halting a handle.
fn dry_run(editor: &mut Editor<'_>, commits: &[Commit]) {
    for commit in commits {
        let _ = editor.commit(|editor| {
            commit.reads.iter().for_each(|reads| reads.lock().dry_run(&editor.view()));
            editor.dry_run(&commit.ops);
            Ok(())
        });
    }
}

/// Gives each commit's answer, and notes in `is_stale` which were encoded for outdated indexes.
fn apply_each(
    editor: &mut Editor<'_>,
    claims: &mut Claims,
    commits: &[Commit],
    is_stale: &mut [bool],
) -> Vec<Result<f64>> {
    let mut answers = Vec::with_capacity(commits.len());
    for (at, commit) in commits.iter().enumerate() {
        if at % NEARBY_COMMITS == 0 && at + 1 < commits.len() {
            let nearby = commits[at..].iter().take(NEARBY_COMMITS).map(|commit| &commit.ops[..]);
            editor.view().prefetch_ops(nearby.filter(|ops| ops.len() <= FEW_OPS_BYTES).flat_map(Op::each));
        }
        let answer = editor.commit(|editor| validate_and_apply(editor, claims, commit));
        is_stale[at] = matches!(answer, Err(Error::Stale(_)));
        answers.push(answer);
    }
    answers
}

/// Checks that what a transaction read still holds, and applies its ops. A plain write has no reads.
fn validate_and_apply(editor: &mut Editor<'_>, claims: &mut Claims, commit: &Commit) -> Result<f64> {
    let is_halted = commit.halted.load(Relaxed);
    let Some(reads) = &commit.reads else {
        let answer = if is_halted { Err(Error::Stale(None)) } else { editor.apply_all(&commit.ops) };
        if matches!(answer, Err(Error::Stale(_))) {
            commit.halted.store(true, Relaxed);
        }
        return answer;
    };
    if is_halted {
        return Err(conflict(editor, claims, commit, &Contested::Catalog));
    }
    let reads = reads.lock();
    if let Some(contested) = reads.first_changed(&editor.view().without_values())? {
        let subject = claims::subject(&contested);
        let (ticket, subject) =
            commit.turn.map_or((0, subject), |turn| claims.outdated(turn, subject, &reads));
        let pending = reads.pending_index(&editor.view())?;
        return Err(Error::Conflict {
            what: contested.show(&editor.draft.summary.catalog),
            subject,
            ticket,
            pending,
        });
    }
    drop(reads);
    let answer = editor.apply_all(&commit.ops);
    let contested = match (&answer, commit.turn) {
        // The transaction checked both on its snapshot, so they have changed since.
        (Err(Error::Stale(_)), _) => Some(Contested::Catalog),
        (Err(Error::NotFound { record }), _) => Some(Contested::End(record.clone())),
        (Ok(_), Some(turn)) => claims.in_the_way(turn, editor.draft.written()),
        _ => None,
    };
    if let Some(contested) = contested {
        return Err(conflict(editor, claims, commit, &contested));
    }
    commit.turn.into_iter().for_each(|turn| claims.release(turn.ticket));
    answer
}

fn conflict(editor: &Editor<'_>, claims: &mut Claims, commit: &Commit, contested: &Contested) -> Error {
    let subject = claims::subject(contested);
    let ticket = commit.turn.map_or(0, |turn| claims.lost(turn, subject));
    Error::Conflict { what: contested.show(&editor.draft.summary.catalog), subject, ticket, pending: None }
}

/// Applies the commits that succeeded once more, to record their changes for a late watcher.
fn reapply(editor: &mut Editor<'_>, commits: &[Commit], answers: &[Result<f64>]) -> Result<()> {
    for (commit, _) in commits.iter().zip(answers).filter(|(_, answer)| answer.is_ok()) {
        editor.commit(|editor| editor.apply_all(&commit.ops))?;
    }
    Ok(())
}

fn answer_to_empty(commit: &Commit) -> Result<f64> {
    if commit.halted.load(Relaxed) { Err(Error::Stale(None)) } else { Ok(0.0) }
}

/// Refused commits get `error` too, since a refusal may rest on a write that was not stored.
/// A stale write is still handed back, because its handle stays halted until it is sent again.
fn answers_to_failure(error: &Error, is_stale: &[bool]) -> Vec<Result<f64>> {
    is_stale.iter().map(|&is_stale| Err(if is_stale { Error::Stale(None) } else { error.clone() })).collect()
}

/// Delivers the answers in order, and then wakes the threads that wait for them.
fn answer(db: &DatabaseInner, commits: &[Commit], answers: Vec<Result<f64>>) {
    let answers: Vec<_> = answers.into_iter().map(|answer| answer.map_err(Error::of_own_snapshot)).collect();
    count(&db.meters, commits, &answers);
    db.queue.finished(commits.iter().map(Commit::bytes).sum());

    for (Commit { reply, ops, .. }, answer) in commits.iter().zip(answers) {
        match answer {
            Err(Error::Stale(_)) => reply.sink.hand_back(reply.id, ops),
            answer => reply.sink.deliver(reply.id, answer),
        }
    }
    for run in commits.chunk_by(|a, b| Arc::ptr_eq(&a.reply.sink, &b.reply.sink)) {
        run[0].reply.sink.wake();
    }
}

fn count(meters: &Meters, commits: &[Commit], answers: &[Result<f64>]) {
    let (now, mut timings, mut stored) = (Instant::now(), meters.timings.lock(), 0);
    for (commit, answer) in commits.iter().zip(answers) {
        match answer {
            Ok(_) if !commit.ops.is_empty() => {
                stored += 1;
                timings.commit_latency.observe((now - commit.deadline.accepted).as_secs_f64());
            }
            Err(Error::Conflict { .. }) => drop(meters.conflicts.fetch_add(1, Relaxed)),
            _ => {}
        }
    }
    if stored > 0 {
        meters.commits.fetch_add(stored, Relaxed);
        meters.groups.fetch_add(1, Relaxed);
        timings.group_size.observe(stored as f64);
    }
}
