//! The steps that every write to the engine shares: begin, apply, log, publish.
//! `group.rs` calls them for the callers' commits, and [`commit_one`] for the writer's own.
//!
//! Each step returns what the next one needs, so they cannot run out of order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cairnkv_engine::{Durability, Error as EngineError, WriteTransaction};

use super::shared_words::SharedWords;
use crate::format::ids::Position;
use crate::read::dry_run::dry_run;
use crate::runtime::commit_counts::Committing;
use crate::runtime::inner::DatabaseInner;
use crate::state::clock;
use crate::state::draft::{Draft, Summary};
use crate::state::pieces;
use crate::state::snapshot::State;
use crate::write::edit::{ChangeRecorder, Editor, Recorded, WatchedStores};
use crate::{Error, Result, catch_panic};

/// Bounded, since a batch that always outlasts the write lock would be overtaken for ever.
const MAX_ATTEMPTS: usize = 8;

/// Runs `attempt`, and runs it again if another client took the write lock and committed first.
/// An overtaken batch is known not to be stored, so that is safe. A panic becomes an error.
pub fn retry_if_overtaken<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 1..MAX_ATTEMPTS {
        match catch_panic(&mut attempt) {
            Err(Error::Engine(EngineError::Overtaken)) => {}
            outcome => return outcome,
        }
    }
    catch_panic(attempt)
}

/// Stores what `edit` writes as one commit, in the write that `begin` opens. `edit` may run several
/// times, so it must change nothing but the editor's draft.
pub fn commit_one<'a, T>(
    begin: impl Fn() -> Result<OpenWrite<'a>>,
    durability: Durability,
    edit: impl Fn(&mut Editor<'_>) -> Result<T>,
) -> Result<T> {
    let commit = |editor: &mut Editor<'_>| editor.commit(&edit);
    retry_if_overtaken(|| {
        let write = begin()?;
        write.prefetch_if_remote(|editor| drop(commit(editor)))?;
        let (outcome, applied) = write.apply(commit);
        // Even a refusal stands only once the engine has confirmed the state that it rests on.
        let logged = write.log(applied, durability)?;
        logged.publish(|editor| if outcome.is_ok() { commit(editor).map(drop) } else { Ok(()) });
        outcome
    })
}

/// Holds the engine's write lock and the latest state. Dropping it aborts.
pub struct OpenWrite<'a> {
    db: &'a DatabaseInner,
    transaction: Box<dyn WriteTransaction + 'a>,
    base: Arc<State>,
    /// The time by which every commit of the batch judges expiry.
    now: u64,
    committing: Committing,
}

/// What an edit wrote, in memory only.
pub struct Applied {
    draft: Draft,
    recorded: Recorded,
    /// The stores that had watchers when the edit began.
    watched: WatchedStores,
}

/// A batch that the engine has stored, and that the watchers have not heard of yet.
#[must_use = "watchers miss a batch that is not published"]
pub struct Logged<'a> {
    db: &'a DatabaseInner,
    base: Arc<State>,
    now: u64,
    summary: Summary,
    recorded: Recorded,
    watched: WatchedStores,
    committing: Committing,
}

impl<'a> OpenWrite<'a> {
    /// Waits until no other thread, process or machine is committing. For other processes it waits no
    /// longer than `patience`, and then fails with [`EngineError::Locked`].
    pub fn begin(db: &'a DatabaseInner, patience: Duration) -> Result<Self> {
        let committing = Committing::begin(db.id);
        let transaction = db.engine.begin_write_by(Instant::now() + patience)?;
        let base = db.load(transaction.snapshot())?;
        Ok(Self { db, transaction, base, now: clock::now(), committing })
    }

    /// `None` unless other processes on this machine write too.
    pub fn shared_words(&self) -> Option<SharedWords<'_>> {
        SharedWords::of(self.transaction.shared_words())
    }

    /// On a remote engine, makes dry runs of `edit` to fetch what it reads in a few round trips.
    /// `edit` must change nothing but the editor's draft.
    pub fn prefetch_if_remote(&self, edit: impl Fn(&mut Editor<'_>)) -> Result<()> {
        if !self.db.is_remote() {
            return Ok(());
        }
        dry_run(&self.base, |state| drop(apply_to(self.db, state, self.now, &edit)))
    }

    /// Runs `edit` on a new draft over the latest state.
    pub fn apply<T>(&self, edit: impl FnOnce(&mut Editor<'_>) -> T) -> (T, Applied) {
        apply_to(self.db, &self.base, self.now, edit)
    }

    /// Has the engine store the draft as one batch, and releases the write lock.
    pub fn log(self, applied: Applied, durability: Durability) -> Result<Logged<'a>> {
        let Self { db, transaction, base, now, committing } = self;
        let Applied { mut draft, recorded, watched } = applied;
        draft.summary.meta.key_tick = db.keys.last_tick();
        let summary = draft.summary.clone();
        let mut batch = draft.into_batch();
        if let Some(stubs) = &base.stubs {
            pieces::remove_replaced(&mut batch, &*stubs.snapshot, base.meta.split_spaces)?;
        }
        if summary.meta.split_spaces != 0 {
            pieces::split_large(&mut batch)?;
        }
        // The cache takes the batch first, or a read of the new snapshot could find an old record there.
        let sequences = base.meta.sequence + 1..=summary.meta.sequence;
        db.context
            .cache
            .write_through(batch, sequences, |batch| Ok(transaction.commit(batch, durability)?))?;
        Ok(Logged { db, base, now, summary, recorded, watched, committing })
    }
}

impl Logged<'_> {
    /// Tells readers and watchers of the batch. `reapply` must make the same commits again, and is
    /// called only if a watcher has arrived whose changes were not recorded.
    pub fn publish(self, reapply: impl FnOnce(&mut Editor<'_>) -> Result<()>) {
        let Self { db, base, now, summary, mut recorded, mut watched, committing } = self;
        db.remember(summary.meta, &summary.catalog);
        db.meters.expired.fetch_add(summary.expired, Relaxed);
        db.release_latest();
        drop(committing);
        // A shared database feeds its watchers from the change log, which has everyone's commits in order.
        if db.is_shared() {
            return;
        }
        let end = Position::end_of(summary.meta.sequence);

        // A watcher that arrived during the sync may have read what these commits have now replaced.
        if !db.watchers.watched_stores().is_subset(&watched) {
            match catch_panic(|| {
                let (outcome, applied) = apply_to(db, &base, now, reapply);
                outcome.map(|()| (applied.recorded, applied.watched))
            }) {
                Ok(complete) => (recorded, watched) = complete,
                Err(error) => db.watchers.fail(&error, end),
            }
        }
        // Readers of the change log must also learn that it has been turned off.
        let log_turned_off = base.meta.log_keep_ms > 0 && summary.meta.log_keep_ms == 0;
        if !recorded.changes.is_empty() || recorded.has_logged || log_turned_off {
            db.watchers.publish(&recorded.changes, &watched, Position::default(), end);
        }
    }
}

fn apply_to<T>(
    db: &DatabaseInner,
    base: &Arc<State>,
    now: u64,
    edit: impl FnOnce(&mut Editor<'_>) -> T,
) -> (T, Applied) {
    let mut draft = Draft::new(base);
    let watched = if db.is_shared() { WatchedStores::default() } else { db.watchers.watched_stores() };
    let recorder = ChangeRecorder::watching(watched.clone());
    let mut editor = Editor::new(&db.context, base, &mut draft, now, Some(recorder));
    let value = edit(&mut editor);
    let recorded = editor.recorder.map(|recorder| recorder.finish(&mut draft)).unwrap_or_default();
    (value, Applied { draft, recorded, watched })
}
