//! Hands committed changes to whoever watches them, in any thread.
//!
//! The writer never waits for a watcher. One that falls too far behind gets what was buffered and
//! then an error, so it always knows that it has missed something.

use std::sync::{Arc, Weak};

use cairnkv_engine::Span;
use parking_lot::Mutex;

use crate::format::change::{ChangeEntry, Heading};
use crate::format::ids::{Position, StoreId};
use crate::runtime::reply::Reply;
use crate::write::edit::WatchedStores;
use crate::{Error, Result};

/// A backlog counts as full at this size too, however few its changes.
const MOST_BACKLOG_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Watchers(Mutex<Listed>);

#[derive(Default)]
struct Listed {
    watchers: Vec<Weak<Watcher>>,
    watched_stores: WatchedStores,
}

/// A subscription to changes. Dropping it ends it.
pub struct Watcher {
    /// `None` for one that keeps no changes, and only learns that the log has grown.
    range: Option<Range>,
    capacity: usize,
    backlog: Mutex<Backlog>,
}

struct Range {
    store: StoreId,
    start: Vec<u8>,
    end: Vec<u8>,
}

#[derive(Default)]
struct Backlog {
    changes: Vec<ChangeEntry>,
    bytes: usize,
    has_news: bool,
    /// It has been offered every change up to here.
    seen: Position,
    /// What follows `changes`, for good.
    failure: Option<Error>,
    waiting: Option<Reply>,
}

impl Watchers {
    pub fn add(&self, range: Option<(StoreId, Span<'_>)>, capacity: usize, after: Position) -> Arc<Watcher> {
        let range =
            range.map(|(store, span)| Range { store, start: span.start.into(), end: span.end.into() });
        let mut listed = self.0.lock();
        if let Some(range) = range.as_ref().filter(|range| !listed.watched_stores.contains(&range.store)) {
            Arc::make_mut(&mut listed.watched_stores).insert(range.store);
        }
        let watcher = Arc::new(Watcher { range, capacity, backlog: Mutex::default() });
        watcher.backlog.lock().seen = after;
        listed.watchers.push(Arc::downgrade(&watcher));
        watcher
    }

    pub fn watched_stores(&self) -> WatchedStores {
        self.0.lock().watched_stores.clone()
    }

    /// Forgets the watchers that have been dropped.
    pub fn prune(&self) {
        let mut listed = self.0.lock();
        let before = listed.watchers.len();
        listed.watchers.retain(|watcher| watcher.strong_count() > 0);
        if listed.watchers.len() < before {
            let stores =
                listed.watchers.iter().filter_map(|watcher| Some(watcher.upgrade()?.range.as_ref()?.store));
            listed.watched_stores = Arc::new(stores.collect());
        }
    }

    fn all(&self) -> Vec<Arc<Watcher>> {
        self.0.lock().watchers.iter().filter_map(Weak::upgrade).collect()
    }

    /// Where the watcher that is furthest behind stands.
    pub fn least_seen(&self) -> Option<Position> {
        let seen = |watcher: &Arc<Watcher>| {
            Some(watcher.backlog.lock())
                .filter(|backlog| backlog.failure.is_none())
                .map(|backlog| backlog.seen)
        };
        self.all().iter().filter_map(seen).min()
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().watchers.is_empty()
    }

    /// Ends the watches that stand at or before `at`, because the changes after it are lost.
    pub fn fail(&self, error: &Error, at: Position) {
        for watcher in self.all() {
            let mut backlog = watcher.backlog.lock();
            if backlog.seen <= at {
                backlog.failure.get_or_insert_with(|| error.clone());
                backlog.wake();
            }
        }
    }

    /// Offers all the changes in `(after, until]`, which must be visible to reads already.
    pub fn publish(&self, changes: &[ChangeEntry], after: Position, until: Position) {
        let watchers = self.all();
        let parsed = changes.iter().filter_map(|change| Some((Heading::of(&change.1)?, change)));
        let parsed: Vec<_> = if watchers.is_empty() { Vec::new() } else { parsed.collect() };
        for watcher in watchers {
            watcher.offer(&parsed, after, until);
        }
    }
}

impl Watcher {
    fn offer(&self, changes: &[(Heading<'_>, &ChangeEntry)], after: Position, until: Position) {
        let mut backlog = self.backlog.lock();
        // One that arrived during the read may stand before its start. The next read begins there.
        if backlog.seen < after {
            return;
        }
        let changes = &changes[changes.partition_point(|(_, change)| change.0 <= backlog.seen)..];
        backlog.seen = backlog.seen.max(until);
        if let Some(Range { store, start, end }) = &self.range {
            let mut wanted = changes
                .iter()
                .filter(|(of, _)| {
                    of.store == *store && (of.key.is_empty() || (&start[..]..end).contains(&of.key))
                })
                .peekable();
            if wanted.peek().is_none() || backlog.failure.is_some() {
                return;
            }
            // Only what was there before counts, so no single commit is too large for an attentive reader.
            if backlog.changes.len() >= self.capacity || backlog.bytes >= MOST_BACKLOG_BYTES {
                backlog.failure = Some(Error::WatchOverflow { behind: backlog.changes.len() });
            } else {
                for (_, change) in wanted {
                    backlog.bytes += change.1.len();
                    backlog.changes.push((*change).clone());
                }
            }
        }
        backlog.has_news = true;
        backlog.wake();
    }

    /// Has `reply` answered once there is something to take. False, with no answer, if there already is.
    pub fn wait(&self, reply: Reply) -> bool {
        let mut backlog = self.backlog.lock();
        let must_wait = !backlog.has_news && backlog.failure.is_none();
        if must_wait {
            backlog.wake();
            backlog.waiting = Some(reply);
        }
        must_wait
    }

    /// The changes since the last call.
    pub fn take(&self) -> Result<Vec<ChangeEntry>> {
        let mut backlog = self.backlog.lock();
        (backlog.has_news, backlog.bytes) = (false, 0);
        match &backlog.failure {
            Some(failure) if backlog.changes.is_empty() => Err(failure.clone()),
            _ => Ok(std::mem::take(&mut backlog.changes)),
        }
    }
}

impl Backlog {
    fn wake(&mut self) {
        if let Some(Reply { sink, id }) = self.waiting.take() {
            sink.deliver(id, Ok(0.0));
            sink.wake();
        }
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.wake();
    }
}
