//! Feeds watchers from the change log, where other processes write too.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crate::format::change::ChangeEntry;
use crate::format::ids::Position;
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;
use crate::{Error, Result, catch_panic};

/// Past this much, a read ends with its commit. A commit is never split, or a large one would
/// overflow an attentive watcher.
const READ_BYTES: usize = 8 << 20;

/// How often the log is looked at while anything is watched, and how often that is checked otherwise.
const INTERVAL: Duration = Duration::from_millis(10);
const REMOTE_INTERVAL: Duration = Duration::from_millis(25);
const IDLE_INTERVAL: Duration = Duration::from_millis(100);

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

    /// Makes the next read of the log due now, because this process has just committed.
    pub fn hurry(&mut self) {
        self.due = self.due.min(Instant::now());
    }

    pub fn run_if_due(&mut self, db: &DatabaseInner) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        // A server that is away is asked again later; the log keeps what was missed.
        let wait = match db.is_shared() && !db.watchers.is_empty() {
            false => IDLE_INTERVAL,
            true if catch_panic(|| follow_log(db)).unwrap_or(false) => Duration::ZERO,
            true if db.is_remote() => REMOTE_INTERVAL,
            true => INTERVAL,
        };
        self.due = Instant::now() + wait;
    }
}

/// Returns whether there is more to read at once.
fn follow_log(db: &DatabaseInner) -> Result<bool> {
    let Some(after) = db.watchers.least_seen() else { return Ok(false) };
    let (mut changes, mut bytes, mut cut) = (Vec::<ChangeEntry>::new(), 0, None);
    let state = db.latest()?;
    if Position::end_of(state.meta.sequence) <= after {
        return Ok(false);
    }
    let read = View::of(&db.context, &state).changes(Some(after), |position, change| {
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
    match read {
        Ok(()) => db.watchers.publish(&changes, after, Position::end_of(cut.unwrap_or(state.meta.sequence))),
        Err(error)
            if matches!(error, Error::PositionExpired | Error::ChangeLogOff) || error.is_corruption() =>
        {
            db.watchers.fail(&error, after)
        }
        Err(error) => return Err(error),
    }
    Ok(cut.is_some())
}
