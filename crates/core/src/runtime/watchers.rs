//! Hands committed changes to whoever watches them, in any thread.
//!
//! The writer never waits for a watcher. One that falls too far behind gets what was buffered and
//! then an error, so it always knows that it has missed something.

use std::sync::{Arc, Weak};

use cairnkv_engine::Span;
use parking_lot::Mutex;

use crate::format::change::{ChangeEntry, ChangeHeader};
use crate::format::ids::{Position, StoreId};
use crate::runtime::reply::Reply;
use crate::write::edit::WatchedStores;
use crate::{Error, Result};

/// A backlog counts as full at this size too, however few its changes.
const MAX_BACKLOG_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Watchers(Mutex<Registry>);

#[derive(Default)]
struct Registry {
    watchers: Vec<Weak<Watcher>>,
    watched_stores: WatchedStores,
}

/// A subscription to changes. Dropping it ends it.
pub struct Watcher {
    /// `None` for a watcher that keeps no changes, and only learns that the log has grown.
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
    has_unread: bool,
    /// It has been offered every change up to here.
    seen: Position,
    /// Reported once `changes` has been taken, and on every call after that.
    failure: Option<Error>,
    waiting: Option<Reply>,
}

impl Watchers {
    pub fn add(&self, range: Option<(StoreId, Span<'_>)>, capacity: usize, after: Position) -> Arc<Watcher> {
        let range =
            range.map(|(store, span)| Range { store, start: span.start.into(), end: span.end.into() });
        let mut registry = self.0.lock();
        if let Some(range) = range.as_ref().filter(|range| !registry.watched_stores.contains(&range.store)) {
            Arc::make_mut(&mut registry.watched_stores).insert(range.store);
        }
        let watcher = Arc::new(Watcher { range, capacity, backlog: Mutex::default() });
        watcher.backlog.lock().seen = after;
        registry.watchers.push(Arc::downgrade(&watcher));
        watcher
    }

    pub fn watched_stores(&self) -> WatchedStores {
        self.0.lock().watched_stores.clone()
    }

    /// Forgets the watchers that have been dropped.
    pub fn prune(&self) {
        let mut registry = self.0.lock();
        let before = registry.watchers.len();
        registry.watchers.retain(|watcher| watcher.strong_count() > 0);
        if registry.watchers.len() < before {
            let stores =
                registry.watchers.iter().filter_map(|watcher| Some(watcher.upgrade()?.range.as_ref()?.store));
            registry.watched_stores = Arc::new(stores.collect());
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

    /// Offers all the changes to `stores` in `(after, until]`, which must be visible to reads already.
    pub fn publish(&self, changes: &[ChangeEntry], stores: &WatchedStores, after: Position, until: Position) {
        let mut watchers = self.all();
        // A watcher of another store was added meanwhile, and must not count these commits as seen.
        watchers.retain(|watcher| watcher.range.as_ref().is_none_or(|range| stores.contains(&range.store)));
        let parsed = changes.iter().filter_map(|change| Some((ChangeHeader::of(&change.1)?, change)));
        let parsed: Vec<_> = if watchers.is_empty() { Vec::new() } else { parsed.collect() };
        for watcher in watchers {
            watcher.offer(&parsed, after, until);
        }
    }
}

impl Watcher {
    fn offer(&self, changes: &[(ChangeHeader<'_>, &ChangeEntry)], after: Position, until: Position) {
        let mut backlog = self.backlog.lock();
        // A watcher that was added during the log read may stand before its start. The next read covers it.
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
            // Only the existing backlog counts, so one large commit cannot overflow a reader that keeps up.
            if backlog.changes.len() >= self.capacity || backlog.bytes >= MAX_BACKLOG_BYTES {
                backlog.failure = Some(Error::WatchOverflow { behind: backlog.changes.len() });
            } else {
                for (_, change) in wanted {
                    backlog.bytes += change.1.len();
                    backlog.changes.push((*change).clone());
                }
            }
        }
        backlog.has_unread = true;
        backlog.wake();
    }

    /// Answers `reply` once there is something to take. Returns false, and never answers, if there already is.
    pub fn wait(&self, reply: Reply) -> bool {
        let mut backlog = self.backlog.lock();
        let must_wait = !backlog.has_unread && backlog.failure.is_none();
        if must_wait {
            backlog.wake();
            backlog.waiting = Some(reply);
        }
        must_wait
    }

    /// The changes since the last call.
    pub fn take(&self) -> Result<Vec<ChangeEntry>> {
        let mut backlog = self.backlog.lock();
        (backlog.has_unread, backlog.bytes) = (false, 0);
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
