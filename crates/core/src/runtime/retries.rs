//! Transactions that conflicted on the same thing run again one at a time, in the order they lost.
//! All at once, they would only conflict with each other again.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::commit::Turn;
use super::reply::Reply;

/// A turn passes on by itself after this long, in case its holder waits for someone behind it.
const LONGEST_TURN: Duration = Duration::from_secs(1);
/// What a claim allows for beside the transaction's body: the writer's queue and a sync.
const LEASE_MARGIN: Duration = Duration::from_millis(25);

#[derive(Clone, Default)]
pub struct RetryQueues {
    by_subject: Arc<Mutex<HashMap<u64, RetryQueue>>>,
    /// The tickets that were given up since the writer last asked.
    ended: Arc<Mutex<Vec<u64>>>,
}

struct RetryQueue {
    /// The ticket of the transaction that is running, and since when others have waited for it.
    holder: (u64, Instant),
    waiting: VecDeque<Waiting>,
}

struct Waiting {
    ticket: u64,
    started: Arc<Mutex<Instant>>,
    reply: Reply,
}

/// A transaction that has conflicted and is to run again. Dropping it gives up its place.
pub struct Retry {
    queues: RetryQueues,
    ticket: u64,
    subject: Mutex<Option<u64>>,
    /// When its latest run was let start.
    started: Arc<Mutex<Instant>>,
    /// How long its second run took, which is the last that no claim of its own can have slowed.
    unclaimed_run: OnceLock<Duration>,
}

impl RetryQueues {
    pub fn retry(&self, ticket: u64) -> Retry {
        let started = Arc::new(Mutex::new(Instant::now()));
        Retry {
            queues: self.clone(),
            ticket,
            subject: Mutex::default(),
            started,
            unclaimed_run: OnceLock::new(),
        }
    }

    /// Whether any [`Retry`] is alive.
    pub fn are_in_use(&self) -> bool {
        Arc::strong_count(&self.by_subject) > 1
    }

    /// Passes on the turns that have lasted too long.
    pub fn expire_turns(&self, now: Instant) {
        for queue in self.by_subject.lock().values_mut().filter(|queue| now - queue.holder.1 >= LONGEST_TURN)
        {
            queue.start_next();
        }
    }

    /// The tickets of the transactions that have ended since the last call, whose claims can go.
    pub fn take_ended(&self) -> Vec<u64> {
        std::mem::take(&mut self.ended.lock())
    }

    fn leave(&self, subject: u64, ticket: u64) {
        let mut queues = self.by_subject.lock();
        let Some(queue) = queues.get_mut(&subject) else { return };
        if queue.holder.0 == ticket {
            if !queue.start_next() {
                queues.remove(&subject);
            }
        } else if let Some(at) = queue.waiting.iter().position(|waiting| waiting.ticket == ticket) {
            queue.waiting.remove(at).into_iter().for_each(Waiting::wake);
        }
    }
}

impl RetryQueue {
    /// Returns false if nobody waits.
    fn start_next(&mut self) -> bool {
        let Some(next) = self.waiting.pop_front() else { return false };
        self.holder = (next.ticket, Instant::now());
        next.wake();
        true
    }
}

impl Waiting {
    fn wake(self) {
        *self.started.lock() = Instant::now();
        self.reply.sink.deliver(self.reply.id, Ok(0.0));
        self.reply.sink.wake();
    }
}

impl Retry {
    /// Has `reply` answered when the transaction may run again. False, with no answer, if it may now.
    pub fn wait_for_turn(&self, subject: u64, reply: Reply) -> bool {
        let now = Instant::now();
        *self.started.lock() = now;
        let previous = self.subject.lock().replace(subject);
        match previous {
            Some(previous) if previous == subject => return false,
            Some(previous) => self.queues.leave(previous, self.ticket),
            None => {}
        }
        let mut queues = self.queues.by_subject.lock();
        let Some(queue) = queues.get_mut(&subject) else {
            queues.insert(subject, RetryQueue { holder: (self.ticket, now), waiting: VecDeque::new() });
            return false;
        };
        if queue.waiting.is_empty() {
            queue.holder.1 = now;
        }
        queue.waiting.push_back(Waiting { ticket: self.ticket, started: self.started.clone(), reply });
        true
    }

    /// What to commit the latest run with.
    pub fn turn(&self) -> Turn {
        let run = self.started.lock().elapsed();
        // A body that awaits a transaction which its own claim turns away would otherwise double each lease.
        let longest = (8 * *self.unclaimed_run.get_or_init(|| run)).max(LONGEST_TURN);
        Turn { ticket: self.ticket, lease: (2 * run + LEASE_MARGIN).min(longest) }
    }
}

impl Drop for Retry {
    fn drop(&mut self) {
        self.queues.ended.lock().push(self.ticket);
        if let Some(subject) = *self.subject.get_mut() {
            self.queues.leave(subject, self.ticket);
        }
    }
}
