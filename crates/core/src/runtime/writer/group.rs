//! Checks and applies a group of commits, and answers them.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cairnkv_engine::Durability;

use super::batch::{Pass, write};
use super::claims::{self, Claims};
use crate::format::op::Op;
use crate::runtime::commit::Commit;
use crate::runtime::inner::DatabaseInner;
use crate::runtime::meters::Meters;
use crate::write::edit::{Editor, FEW_OPS_BYTES};
use crate::write::validation::Contested;
use crate::{Error, Result};

/// The records of this many small commits are announced together.
const NEARBY_COMMITS: usize = 32;

/// Commits a group and answers each of its members. One that fails, fails alone.
pub fn commit(shared: &DatabaseInner, claims: &mut Claims, commits: Vec<Commit>) {
    claims.drop_lapsed();
    let any_full = commits.iter().any(|commit| commit.durability == Durability::Full);
    let durability = if any_full { Durability::Full } else { Durability::Relaxed };
    let is_stale = vec![Cell::new(false); commits.len()];
    let edit = |editor: &mut Editor<'_>, pass: Pass<'_, Vec<Result<f64>>>| {
        let answer = |(at, commit): (usize, &Commit)| match pass {
            Pass::Real => {
                if at % NEARBY_COMMITS == 0 && at + 1 < commits.len() {
                    let nearby = commits[at..].iter().take(NEARBY_COMMITS).map(|commit| &commit.ops[..]);
                    editor
                        .view()
                        .prefetch_ops(nearby.filter(|ops| ops.len() <= FEW_OPS_BYTES).flat_map(Op::each));
                }
                let answer = editor.commit(|editor| apply(editor, claims, commit));
                is_stale[at].set(matches!(answer, Err(Error::Stale(_))));
                answer
            }
            Pass::Again(answers) => {
                answers[at].clone().and_then(|_| editor.commit(|editor| editor.apply_all(&commit.ops)))
            }
            Pass::Rehearsal => editor.commit(|editor| {
                commit.reads.iter().for_each(|reads| reads.lock().dry_run(&editor.view()));
                editor.dry_run(&commit.ops);
                Ok(0.0)
            }),
        };
        Ok(commits.iter().enumerate().map(answer).collect())
    };
    // Commits without ops only ask to be answered in their turn, which needs no engine.
    let answers = if commits.iter().all(|commit| commit.ops.is_empty()) {
        Ok(commits
            .iter()
            .map(|commit| if commit.halted.load(Relaxed) { Err(Error::Stale(None)) } else { Ok(0.0) })
            .collect())
    } else {
        write(shared, durability, edit)
    };
    // When the engine fails, even a refusal may rest on a write that is now not there.
    // A stale write is still handed back: its handle is halted until it has come again.
    let answers = answers.unwrap_or_else(|error| {
        is_stale
            .iter()
            .map(|stale| Err(if stale.get() { Error::Stale(None) } else { error.clone() }))
            .collect()
    });
    let answers: Vec<_> = answers.into_iter().map(|answer| answer.map_err(Error::of_own_snapshot)).collect();

    count(&shared.meters, &commits, &answers);
    shared.queue.finished(commits.iter().map(Commit::bytes).sum());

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
                timings.commit_latency.observe((now - commit.accepted).as_secs_f64());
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

fn apply(editor: &mut Editor<'_>, claims: &mut Claims, commit: &Commit) -> Result<f64> {
    let is_halted = commit.halted.load(Relaxed);
    let Some(reads) = &commit.reads else {
        let answer = if is_halted { Err(Error::Stale(None)) } else { editor.apply_all(&commit.ops) };
        if matches!(answer, Err(Error::Stale(_))) {
            commit.halted.store(true, Relaxed);
        }
        return answer;
    };
    let changed =
        if is_halted { Some(Contested::Catalog) } else { reads.lock().first_changed(&editor.view())? };
    if let Some(contested) = changed {
        return Err(conflict(editor, claims, commit, &contested));
    }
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
    commit.turn.into_iter().for_each(|turn| claims.finished(turn));
    answer
}

fn conflict(editor: &Editor<'_>, claims: &mut Claims, commit: &Commit, contested: &Contested) -> Error {
    let subject = claims::subject(contested);
    let ticket = commit.turn.map_or(0, |turn| claims.lost(turn, subject));
    Error::Conflict { what: contested.show(&editor.draft.summary.catalog), subject, ticket }
}
