//! What the writer does between groups: expiring idle snapshots, sweeping, reclaiming and trimming.
//!
//! It takes one small step at a time, so a backlog of any size delays a write by one step. Of
//! several processes, the one that took the last step goes on, and the others leave the work to it.
//!
//! While a database is in use the writer looks every [`INTERVAL`]. Otherwise it rests until the next thing is due.

use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use cairnkv_engine::{Durability, Span};

use super::batch::{OpenWrite, commit_one};
use super::{LONGEST_SLEEP, lock_wait};
use crate::format::change_log::LogRow;
use crate::format::keyspace::{self, Bounds, Key};
use crate::read::view::View;
use crate::runtime::inner::DatabaseInner;
use crate::state::clock;
use crate::write::edit::Editor;
use crate::{Error, Result, catch_panic};

const INTERVAL: Duration = Duration::from_millis(100);
const REMOTE_INTERVAL: Duration = Duration::from_millis(500);
/// A sleep is not measured by the wall clock, which may be set meanwhile, or run on while the machine is suspended.
const LONGEST_WAIT_FOR_CLOCK: Duration = Duration::from_secs(600);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How long a step that nobody asked for waits for another process.
const PATIENCE: Duration = Duration::from_millis(5);

pub struct Maintenance {
    due: Instant,
    /// Whether `due` holds only until the writer is roused.
    has_rested: bool,
    /// The last change to the catalog that it has seen.
    catalog_changed: u64,
    /// Its name in the lease that keeps processes from taking the same steps. `None` if a caller waits for it.
    holder: Option<u16>,
    /// Where the sweep under way stands.
    sweep_from: Option<Key>,
    /// Where trimming of the change log stands. The log grows only at its other end.
    trim_from: Key,
}

impl Maintenance {
    pub fn new() -> Self {
        Self {
            due: Instant::now(),
            has_rested: false,
            catalog_changed: 0,
            holder: Some(RandomState::new().hash_one(()) as u16),
            sweep_from: None,
            trim_from: keyspace::CHANGES.start.into(),
        }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn run_if_due(&mut self, db: &DatabaseInner) {
        let now = Instant::now();
        if self.has_rested && !db.rest.is_resting() {
            self.due = self.due.min(now + INTERVAL);
        }
        // What a clear or a drop has retired is freed at once, so that the writes that follow can reuse its space.
        let catalog_changed = db.catalog_changed();
        let may_have_retired =
            std::mem::replace(&mut self.catalog_changed, catalog_changed) != catalog_changed;
        if now < self.due && (db.is_remote() || !may_have_retired) {
            return;
        }
        db.retries.expire_turns(now);
        let revision = db.engine.revision();
        // Nobody waits for this work, and the next write will report whatever made it fail.
        let outcome = catch_panic(|| self.free_space(db));
        self.has_rested = !db.is_remote() && outcome.as_ref().is_ok_and(|wait| *wait > INTERVAL);
        let mut wait = match outcome {
            Ok(Duration::ZERO) => Duration::ZERO,
            Ok(_) if db.is_remote() => REMOTE_INTERVAL,
            Ok(wait) => wait,
            Err(error) if error.is_locked() => INTERVAL,
            Err(_) => now.elapsed() + INTERVAL_AFTER_FAILURE,
        };
        db.rest.set(self.has_rested);
        wait = wait.min(db.pins.expire_idle(now).max(INTERVAL));
        if self.has_rested && (db.retries.are_in_use() || db.engine.revision() != revision) {
            db.rest.set(false);
            wait = INTERVAL;
        }
        db.release_latest();
        self.due = now + wait;
    }

    /// Takes a step of each kind that is due, and returns how soon another may be.
    fn free_space(&mut self, db: &DatabaseInner) -> Result<Duration> {
        // A read-only handle looks too, which tells it how far the others have come.
        let state = db.latest_for_writer()?;
        if db.read_only {
            return Ok(LONGEST_SLEEP);
        }
        let view = View::of(&db.context, &state);
        let (now, meta) = (view.now(), state.meta);
        // Each sweep starts from the beginning, since a record can be written with an expiry that has passed.
        let sweep_from = self.sweep_from.take();
        let expiries =
            Span { start: sweep_from.as_deref().unwrap_or(keyspace::EXPIRIES.start), ..keyspace::EXPIRIES };
        let due = Bounds::due(now);
        let expiring = first_row(&view, expiries, |entry, _| match keyspace::split_expiry(entry) {
            _ if *entry < *due.end => now,
            Some((at, _)) => at,
            None => clock::END_OF_TIME,
        })?;
        let retired = first_row(&view, keyspace::RETIRED, |_, _| ())?.map(|(marker, ())| marker);
        let log = Span { start: &self.trim_from, ..keyspace::CHANGES };
        let oldest =
            first_row(&view, log, |row, sealed| meta.kept_until(LogRow::open(row, sealed).ok().as_ref()))?;
        let is_unswept = state.catalog.next_unswept().is_some();
        drop(state);

        let next = [&expiring, &oldest].into_iter().flatten().map(|(_, at)| *at).min();
        let wait = next.map(|at| Duration::from_millis(at.saturating_sub(now)).min(LONGEST_WAIT_FOR_CLOCK));
        if let Some((entry, _)) = expiring.filter(|(_, at)| *at <= now) {
            self.sweep_from = self.step(db, |editor| editor.sweep(&entry))?;
        }
        if let Some(marker) = &retired {
            self.step(db, |editor| editor.reclaim(marker))?;
        }
        // Damage can stop this sweep for good, which must not keep the log from being trimmed.
        let swept = if is_unswept { self.step(db, |editor| editor.sweep_cleared()) } else { Ok(()) };
        let is_trimming = oldest.as_ref().is_some_and(|(_, kept_until)| *kept_until <= now);
        // Another process may have trimmed what lay before it.
        if let Some((row, _)) = oldest {
            self.trim_from = row;
        }
        if is_trimming {
            self.trim_from = self.step(db, |editor| editor.trim_log(&self.trim_from))?;
        }
        let has_others = self.sweep_from.is_some() || retired.is_some() || is_trimming;
        let has_more = match swept {
            Err(error) if has_others && error.is_corruption() => true,
            swept => swept.map(|()| has_others || is_unswept)?,
        };
        Ok(match wait {
            _ if has_more => Duration::ZERO,
            // A sweep has ended, and what expires next is not known yet.
            _ if sweep_from.is_some() => INTERVAL,
            Some(wait) => wait.max(INTERVAL),
            None => LONGEST_SLEEP,
        })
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
        while maintenance.free_space(db)?.is_zero() {}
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
