//! Feeds watchers from the change log, where other processes write too.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use super::LONGEST_SLEEP;
use crate::format::change::ChangeEntry;
use crate::format::ids::Position;
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;
use crate::{Error, Result, catch_panic};

/// Past this much, a read ends with its commit. A commit is never split, or a large one would
/// overflow an attentive watcher.
const READ_BYTES: usize = 8 << 20;

/// How often a server is asked while anything is watched.
const REMOTE_INTERVAL: Duration = Duration::from_millis(25);
/// How soon a read is repeated that would have had to wait for another process.
const BLOCKED_INTERVAL: Duration = Duration::from_millis(5);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub struct Follower {
    due: Instant,
}

impl Follower {
    pub fn new() -> Self {
        Self { due: Instant::now() }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    /// Makes the next read of the log due now, because there has just been a commit.
    pub fn hurry(&mut self) {
        self.due = self.due.min(Instant::now());
    }

    pub fn run_if_due(&mut self, db: &DatabaseInner) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        // A server that is away is asked again later; the log keeps what was missed.
        let wait = match (db.is_shared() && !db.watchers.is_empty()).then(|| catch_panic(|| follow_log(db))) {
            Some(Ok(true)) => Duration::ZERO,
            Some(_) if db.is_remote() => REMOTE_INTERVAL,
            Some(Err(error)) if error.is_locked() => BLOCKED_INTERVAL,
            Some(Err(_)) => INTERVAL_AFTER_FAILURE,
            // A new watcher wakes the writer, and so does another process's commit.
            _ => LONGEST_SLEEP,
        };
        self.due = Instant::now() + wait;
    }
}

/// Returns whether there is more to read at once.
fn follow_log(db: &DatabaseInner) -> Result<bool> {
    let Some(after) = db.watchers.least_seen() else { return Ok(false) };
    let (mut changes, mut bytes, mut cut) = (Vec::<ChangeEntry>::new(), 0, None);
    let state = db.latest_for_writer()?;
    if Position::end_of(state.meta.sequence) <= after {
        return Ok(false);
    }
    let stores = db.watchers.watched_stores();
    let is_watched = |store| stores.contains(&store);
    let read = View::of(&db.context, &state).changes_to(is_watched, Some(after), |position, change| {
        cut = changes
            .last()
            .map(|(last, _)| last.sequence)
            .filter(|last| bytes >= READ_BYTES && *last < position.sequence);
        if cut.is_some() {
            return ControlFlow::Break(());
        }
        bytes += change.len();
        changes.push((position, change.into()));
        ControlFlow::Continue(())
    });
    let lost = match read {
        Ok(()) => {
            db.watchers.publish(
                &changes,
                &stores,
                after,
                Position::end_of(cut.unwrap_or(state.meta.sequence)),
            );
            return Ok(cut.is_some());
        }
        Err(Error::ChangeLogOff) => Error::MissedCommit,
        Err(error) if matches!(error, Error::PositionExpired) || error.is_corruption() => error,
        Err(error) => return Err(error),
    };
    db.watchers.fail(&lost, after);
    // The watchers that stand further on have yet to be served.
    Ok(true)
}
