//! What the writer does between groups: expiring idle snapshots, sweeping, reclaiming and trimming.
//!
//! It takes one small step at a time, so a backlog of any size delays a write by one step. Of
//! several processes, the one that took the last step goes on, and the others leave the work to it.

use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use cairnkv_engine::{Durability, Span};

use super::batch::{OpenWrite, commit_one};
use super::lock_wait;
use crate::format::change_log::LogRow;
use crate::format::keyspace::{self, Bounds, Key};
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;
use crate::state::clock;
use crate::write::edit::Editor;
use crate::{Error, Result, catch_panic};

const INTERVAL: Duration = Duration::from_millis(100);
const REMOTE_INTERVAL: Duration = Duration::from_millis(500);
/// A record can be written with an expiry that has passed, which lies behind the sweep.
const FULL_SWEEP_INTERVAL: Duration = Duration::from_secs(2);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How long a step that nobody asked for waits for another process.
const PATIENCE: Duration = Duration::from_millis(5);

pub struct Maintenance {
    due: Instant,
    /// Its name in the lease that keeps processes from taking the same steps. `None` if a caller waits for it.
    holder: Option<u16>,
    /// Where the sweep stands, so that it need not step over what it has removed, and since when.
    sweep_from: Key,
    swept_at: Instant,
    /// Where trimming of the change log stands. The log grows only at its other end.
    trim_from: Key,
}

impl Maintenance {
    pub fn new() -> Self {
        Self {
            due: Instant::now(),
            holder: Some(RandomState::new().hash_one(()) as u16),
            sweep_from: keyspace::EXPIRIES.start.into(),
            swept_at: Instant::now(),
            trim_from: keyspace::CHANGES.start.into(),
        }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn run_if_due(&mut self, db: &DatabaseInner) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        db.pins.expire_idle(now);
        db.retries.expire_turns(now);
        // Nobody waits for this work, and the next write will report whatever made it fail.
        self.due = match catch_panic(|| self.free_space(db)) {
            Ok(true) => now,
            Ok(false) if db.is_remote() => now + REMOTE_INTERVAL,
            Err(error) if !error.is_locked() => Instant::now() + INTERVAL_AFTER_FAILURE,
            _ => now + INTERVAL,
        };
        db.release_latest();
    }

    /// Returns whether there may be more to free.
    fn free_space(&mut self, db: &DatabaseInner) -> Result<bool> {
        if self.swept_at.elapsed() >= FULL_SWEEP_INTERVAL {
            (self.sweep_from, self.swept_at) = (keyspace::EXPIRIES.start.into(), Instant::now());
        }
        // A read-only handle looks too, which tells it how far the others have come.
        let state = db.latest_for_writer()?;
        if db.read_only {
            return Ok(false);
        }
        let view = View::of(&db.context, &state);
        let due = Bounds { start: self.sweep_from.clone(), ..Bounds::due(view.now()) };
        let expired = first_row(&view, due.span(), |_, _| ())?.map(|(entry, ())| entry);
        let retired = first_row(&view, keyspace::RETIRED, |_, _| ())?.map(|(marker, ())| marker);
        let log = Span { start: &self.trim_from, ..keyspace::CHANGES };
        let oldest = first_row(&view, log, |row, sealed| {
            state.meta.is_past_retention(LogRow::open(row, sealed).ok().as_ref(), view.now())
        })?;
        let is_unswept = state.catalog.next_unswept().is_some();
        drop(state);
        let mut past_retention = false;
        // Another process may have trimmed what lay before it.
        if let Some(oldest) = oldest {
            (self.trim_from, past_retention) = oldest;
        }
        let mut unswept = None;
        if let Some(entry) = expired {
            unswept = self.step(db, |editor| editor.sweep(&entry))?;
            self.sweep_from = unswept.clone().unwrap_or(entry);
        }
        if let Some(marker) = &retired {
            self.step(db, |editor| editor.reclaim(marker))?;
        }
        if is_unswept {
            self.step(db, |editor| editor.sweep_cleared())?;
        }
        if past_retention {
            self.trim_from = self.step(db, |editor| editor.trim_log(&self.trim_from))?;
        }
        Ok(unswept.is_some() || retired.is_some() || is_unswept || past_retention)
    }

    fn step<T>(&self, db: &DatabaseInner, edit: impl Fn(&mut Editor<'_>) -> Result<T>) -> Result<T> {
        let begin = || {
            let Some(holder) = self.holder else { return OpenWrite::begin(db, lock_wait::SLICE) };
            let write = OpenWrite::begin(db, PATIENCE)?;
            match write.shared_words().is_none_or(|shared| shared.lease_maintenance(holder, clock::now())) {
                true => Ok(write),
                false => Err(Error::OCCUPIED),
            }
        };
        commit_one(begin, Durability::Relaxed, edit)
    }

    /// Frees everything that can be freed now. If another process is in the way, a later call goes on.
    pub fn finish(db: &DatabaseInner) -> Result<()> {
        let mut maintenance = Self { holder: None, ..Self::new() };
        while maintenance.free_space(db)? {}
        Ok(())
    }
}

/// The first row of `span`, with what `judge` makes of it and its sealed bytes.
fn first_row<T>(
    view: &View<'_>,
    span: Span<'_>,
    judge: impl Fn(&[u8], &[u8]) -> T,
) -> Result<Option<(Key, T)>> {
    let mut first = None;
    view.walk(span, |row, sealed| {
        first = Some((row.into(), judge(row, sealed)));
        Ok(ControlFlow::Break(()))
    })?;
    Ok(first)
}
