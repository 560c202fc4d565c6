//! What the writer does between groups: expiring idle snapshots, sweeping, reclaiming and trimming.
//!
//! It takes one small step at a time, so a backlog of any size delays a write by one step.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use cairnkv_engine::{Durability, Span};

use super::batch::commit_one;
use crate::format::change_log::LogRow;
use crate::format::keyspace::{self, Bounds, Key};
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;
use crate::write::edit::Editor;
use crate::{Result, catch_panic};

const INTERVAL: Duration = Duration::from_millis(100);
const REMOTE_INTERVAL: Duration = Duration::from_millis(500);
/// A record can be written with an expiry that has passed, which lies behind the sweep.
const FULL_SWEEP_INTERVAL: Duration = Duration::from_secs(2);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub struct Maintenance {
    due: Instant,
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
        db.watchers.prune();
        // Nobody waits for this work, and the next write will report whatever made it fail.
        self.due =
            match catch_panic(|| if db.read_only { db.latest().map(|_| false) } else { self.free_space(db) })
            {
                Ok(true) => now,
                Ok(false) if db.is_remote() => now + REMOTE_INTERVAL,
                Ok(false) => now + INTERVAL,
                Err(_) => Instant::now() + INTERVAL_AFTER_FAILURE,
            };
        db.release_latest();
    }

    /// Returns whether there may be more to free.
    fn free_space(&mut self, db: &DatabaseInner) -> Result<bool> {
        if self.swept_at.elapsed() >= FULL_SWEEP_INTERVAL {
            (self.sweep_from, self.swept_at) = (keyspace::EXPIRIES.start.into(), Instant::now());
        }
        let from = self.sweep_from.clone();
        let (expired, retired, past_retention) = db.with_latest(|state| {
            let view = View::of(&db.context, state);
            let due = Bounds { start: from, ..Bounds::due(view.now()) };
            let log = Span { start: &self.trim_from, ..keyspace::CHANGES };
            Ok((
                first_row(&view, due.span(), |_, _| true)?,
                first_row(&view, keyspace::RETIRED, |_, _| true)?,
                first_row(&view, log, |row, sealed| {
                    state.meta.is_past_retention(LogRow::open(row, sealed).ok().as_ref(), view.now())
                })?,
            ))
        })?;
        let mut unswept = None;
        if let Some(entry) = expired {
            unswept = step(db, |editor| editor.sweep(&entry))?;
            self.sweep_from = unswept.clone().unwrap_or(entry);
        }
        if let Some(marker) = &retired {
            step(db, |editor| editor.reclaim(marker))?;
        }
        if let Some(row) = &past_retention {
            self.trim_from = step(db, |editor| editor.trim_log(row))?;
        }
        Ok(unswept.is_some() || retired.is_some() || past_retention.is_some())
    }

    /// Frees everything that can be freed now.
    pub fn finish(db: &DatabaseInner) -> Result<()> {
        let mut maintenance = Self::new();
        while maintenance.free_space(db)? {}
        Ok(())
    }
}

fn step<T>(db: &DatabaseInner, edit: impl Fn(&mut Editor<'_>) -> Result<T>) -> Result<T> {
    commit_one(db, Durability::Relaxed, edit)
}

/// The first row of `span`, if there is one and it is `wanted`.
fn first_row(view: &View<'_>, span: Span<'_>, wanted: impl Fn(&[u8], &[u8]) -> bool) -> Result<Option<Key>> {
    let mut first = None;
    view.walk(span, |row, sealed| {
        first = wanted(row, sealed).then(|| row.into());
        Ok(ControlFlow::Break(()))
    })?;
    Ok(first)
}
