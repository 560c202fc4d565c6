//! Hands committed changes to whoever watches them, in any thread.
//!
//! The writer never waits for a watcher. One that falls too far behind gets what was buffered and
//! then an error, so it always knows that it has missed something.
//!
//! A commit costs nothing for a watcher that it does not concern: ranges are found through an index,
//! and the watchers that have caught up share one position.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use cairnkv_engine::Span;
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::format::change::{ChangeEntry, ChangeHeader};
use crate::format::ids::{Position, StoreId};
use crate::runtime::intervals::Intervals;
use crate::runtime::reply::Reply;
use crate::write::edit::WatchedStores;
use crate::{Error, Result};

/// A backlog counts as full at this size too, however few its changes.
const MAX_BACKLOG_BYTES: usize = 64 << 20;
/// A reader gets about this much at a time, since it copies that on its event loop.
const TAKEN_BYTES: usize = 128 << 10;
/// The registry is unlocked after this many changes, so that a large commit holds up no event loop.
const ROUTED_CHANGES: usize = 256;

#[derive(Default)]
pub struct Watchers(Arc<Mutex<Registry>>);

#[derive(Default)]
struct Registry {
    next_id: u64,
    members: HashMap<u64, Member>,
    ranges: HashMap<StoreId, Intervals>,
    /// The keys of `ranges`.
    watched_stores: WatchedStores,
    /// The members that keep no changes, and only learn that the log has grown.
    log_readers: HashSet<u64>,
    /// The members that have a position of their own.
    newcomers: BTreeSet<(Position, u64)>,
    /// Every other member has been offered every change up to here.
    seen: Position,
}

struct Member {
    /// The store and the start of its range.
    range: Option<(StoreId, Box<[u8]>)>,
    /// How far it has been offered changes, until it has caught up with the others.
    seen: Option<Position>,
    backlog: Arc<Mutex<Backlog>>,
}

/// A subscription to changes. Dropping it ends it.
pub struct Watcher {
    id: u64,
    registry: Arc<Mutex<Registry>>,
    backlog: Arc<Mutex<Backlog>>,
}

#[derive(Default)]
struct Backlog {
    capacity: usize,
    changes: Vec<ChangeEntry>,
    bytes: usize,
    /// The rest of the changes that the reader has begun on. They no longer count towards `capacity`.
    begun: VecDeque<ChangeEntry>,
    has_unread: bool,
    /// Reported once the changes have been taken, and on every call after that.
    failure: Option<Error>,
    waiting: Option<Reply>,
}

impl Watchers {
    pub fn add(&self, range: Option<(StoreId, Span<'_>)>, capacity: usize, after: Position) -> Arc<Watcher> {
        let backlog = Arc::new(Mutex::new(Backlog { capacity, ..Backlog::default() }));
        let id = self.0.lock().add(range, after, backlog.clone());
        Arc::new(Watcher { id, registry: self.0.clone(), backlog })
    }

    pub fn watched_stores(&self) -> WatchedStores {
        self.0.lock().watched_stores.clone()
    }

    /// Where the watcher that is furthest behind stands.
    pub fn least_seen(&self) -> Option<Position> {
        let registry = self.0.lock();
        let shared = (registry.members.len() > registry.newcomers.len()).then_some(registry.seen);
        registry.newcomers.first().map(|(seen, _)| *seen).into_iter().chain(shared).min()
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().members.is_empty()
    }

    /// Ends the watches that stand at or before `at`, because the changes after it are lost.
    pub fn fail(&self, error: &Error, at: Position) {
        let mut registry = self.0.lock();
        let behind = registry.members.iter().filter(|(_, member)| member.seen.unwrap_or(registry.seen) <= at);
        let ids: Vec<_> = behind.map(|(id, _)| *id).collect();
        for member in ids.into_iter().filter_map(|id| registry.remove(id)) {
            let mut backlog = member.backlog.lock();
            backlog.failure.get_or_insert_with(|| error.clone());
            backlog.wake();
        }
    }

    /// Offers all the changes to `stores` in `(after, until]`, which must be visible to reads already.
    /// Only the writer thread calls it.
    pub fn publish(&self, changes: &[ChangeEntry], stores: &WatchedStores, after: Position, until: Position) {
        let round = Round { stores, after, first_late_id: self.0.lock().next_id };
        let mut offers = HashMap::<u64, (Arc<Mutex<Backlog>>, Vec<ChangeEntry>)>::new();
        for changes in changes.chunks(ROUTED_CHANGES) {
            let registry = self.0.lock();
            for change in changes {
                registry.route(change, &round, |id, member| {
                    let (_, offer) = offers.entry(id).or_insert_with(|| (member.backlog.clone(), Vec::new()));
                    offer.push(change.clone());
                });
            }
        }
        let log_readers = self.0.lock().finish(&round, until);
        for (backlog, changes) in offers.into_values() {
            backlog.lock().offer(changes);
        }
        for backlog in log_readers {
            backlog.lock().notify();
        }
    }
}

/// One call of `publish`.
struct Round<'a> {
    stores: &'a WatchedStores,
    after: Position,
    first_late_id: u64,
}

impl Registry {
    fn add(
        &mut self,
        range: Option<(StoreId, Span<'_>)>,
        after: Position,
        backlog: Arc<Mutex<Backlog>>,
    ) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        if let Some((store, span)) = range {
            self.ranges.entry(store).or_default().insert(span, id);
            if !self.watched_stores.contains(&store) {
                Arc::make_mut(&mut self.watched_stores).insert(store);
            }
        } else {
            self.log_readers.insert(id);
        }
        self.newcomers.insert((after, id));
        let range = range.map(|(store, span)| (store, span.start.into()));
        self.members.insert(id, Member { range, seen: Some(after), backlog });
        id
    }

    fn remove(&mut self, id: u64) -> Option<Member> {
        let member = self.members.remove(&id)?;
        self.log_readers.remove(&id);
        if let Some(seen) = member.seen {
            self.newcomers.remove(&(seen, id));
        }
        if let Some((store, start)) = &member.range
            && let Some(ranges) = self.ranges.get_mut(store)
        {
            ranges.remove(start, id);
            if ranges.is_empty() {
                self.ranges.remove(store);
                Arc::make_mut(&mut self.watched_stores).remove(store);
            }
        }
        Some(member)
    }

    /// A member with its position, if the round has all the changes that it needs. One that was added
    /// meanwhile may stand before the round's start, or watch another store. The next round covers it.
    fn served(&self, id: u64, round: &Round<'_>) -> Option<(&Member, Position)> {
        let member = self.members.get(&id).filter(|_| id < round.first_late_id)?;
        let seen = member.seen.unwrap_or(self.seen);
        let has_store = member.range.as_ref().is_none_or(|(store, _)| round.stores.contains(store));
        (has_store && seen >= round.after).then_some((member, seen))
    }

    /// Visits the members that want `change`.
    fn route(
        &self,
        (position, change): &ChangeEntry,
        round: &Round<'_>,
        mut visit: impl FnMut(u64, &Member),
    ) {
        let Some(header) = ChangeHeader::of(change) else { return };
        for ranges in header.audience().filter_map(|store| self.ranges.get(&store)) {
            ranges.find(Some(header.key).filter(|key| !key.is_empty()), &mut |id| {
                if let Some((member, _)) = self.served(id, round).filter(|(_, seen)| seen < position) {
                    visit(id, member);
                }
            });
        }
    }

    /// Moves the members that the round served to `until`. Returns the backlogs of the log's readers.
    fn finish(&mut self, round: &Round<'_>, until: Position) -> Vec<Arc<Mutex<Backlog>>> {
        let log_readers = self.log_readers.iter().filter_map(|id| self.served(*id, round));
        let log_readers = log_readers.map(|(member, _)| member.backlog.clone()).collect();
        let has_veterans = self.members.len() > self.newcomers.len();
        self.seen = if has_veterans { self.seen.max(until) } else { until };
        for (seen, id) in std::mem::take(&mut self.newcomers) {
            let is_served = self.served(id, round).is_some();
            let seen = if is_served { seen.max(until) } else { seen };
            let own = (!is_served || seen != self.seen).then_some(seen);
            self.members.entry(id).and_modify(|member| member.seen = own);
            self.newcomers.extend(own.map(|seen| (seen, id)));
        }
        log_readers
    }
}

impl Watcher {
    /// Answers `reply` once there is something to take. Returns false, and never answers, if there already is.
    pub fn wait(&self, reply: Reply) -> bool {
        let mut backlog = self.backlog.lock();
        let must_wait = !backlog.has_unread && backlog.begun.is_empty() && backlog.failure.is_none();
        if must_wait {
            backlog.wake();
            backlog.waiting = Some(reply);
        }
        must_wait
    }

    /// The next of the changes that have come. Empty when there are none.
    pub fn take(&self) -> Result<Vec<ChangeEntry>> {
        let mut backlog = self.backlog.lock();
        if backlog.begun.is_empty() {
            (backlog.has_unread, backlog.bytes) = (false, 0);
            backlog.begun = std::mem::take(&mut backlog.changes).into();
        }
        if let Some(failure) = backlog.failure.as_ref().filter(|_| backlog.begun.is_empty()) {
            return Err(failure.clone());
        }
        let (mut taken, mut bytes) = (Vec::new(), 0);
        while bytes < TAKEN_BYTES
            && let Some(change) = backlog.begun.pop_front()
        {
            bytes += change.1.len();
            taken.push(change);
        }
        Ok(taken)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.registry.lock().remove(self.id);
        self.backlog.lock().wake();
    }
}

impl Backlog {
    fn offer(&mut self, mut changes: Vec<ChangeEntry>) {
        if self.failure.is_some() {
            return;
        }
        // Only the existing backlog counts, so one large commit cannot overflow a reader that keeps up.
        if self.changes.len() >= self.capacity || self.bytes >= MAX_BACKLOG_BYTES {
            self.failure = Some(Error::WatchOverflow { behind: self.changes.len() });
        } else {
            self.bytes += changes.iter().map(|(_, change)| change.len()).sum::<usize>();
            if self.changes.is_empty() {
                self.changes = changes;
            } else {
                self.changes.append(&mut changes);
            }
        }
        self.notify();
    }

    fn notify(&mut self) {
        self.has_unread = true;
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(Reply { sink, id }) = self.waiting.take() {
            sink.deliver(id, Ok(0.0));
            sink.wake();
        }
    }
}
