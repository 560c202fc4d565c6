//! Keeps other transactions from starving a transaction.
//!
//! A transaction gets a ticket when it first loses. If it loses again it claims what it lost on,
//! and younger transactions that would change that are turned away until it has committed. One that
//! reads much, or slowly, would lose on something else each time, so it claims all that it read. A claim
//! lapses by itself, and holds back only transactions that run again anyway: never a plain write.
//!
//! Processes on one machine share their claims and tickets, which is why claims lapse by the wall clock.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::shared_words::SharedWords;
use crate::format::keyspace::{self, Space};
use crate::runtime::commit::Turn;
use crate::runtime::retries::RetryQueues;
use crate::state::clock;
use crate::state::read_set::ReadSet;
use crate::write::validation::Contested;

/// A ticket must stay exact as a JavaScript number, so a shared counter above this is noise.
const MAX_SHARED_TICKET: u64 = 1 << 52;
/// Less than a transaction's default timeout, so that others outlast the claim of a process that has died.
const LONGEST_LEASE: Duration = Duration::from_secs(20);
/// A transaction with a longer lease is slow, and cannot afford to claim its rows one loss at a time.
const QUICK_LEASE: Duration = Duration::from_millis(250);
/// So many rows are claimed one loss at a time, and so many are named to other processes.
const FEW_ROWS: usize = 4;
/// Beyond this many rows, a transaction claims their stores instead.
const MOST_ROWS: usize = 1 << 16;
/// After this many losses a transaction claims all that it read, however little. After more, it claims the stores.
const LOSSES_BEFORE_ALL: u32 = 4;

#[derive(Default)]
pub struct Claims {
    /// The ticket that holds each subject, and until when.
    held: HashMap<u64, (u64, u64)>,
    /// How often this process's transactions have lost, by ticket, if more than once.
    losers: HashMap<u64, u32>,
    /// Those of them that claim all that they read.
    wide: HashMap<u64, WideClaim>,
    last_ticket: u64,
}

struct WideClaim {
    until: u64,
    subjects: HashSet<u64>,
    /// What other processes are told. There is little room, so stores stand in for many rows.
    outline: Vec<u64>,
}

impl WideClaim {
    fn new(reads: &ReadSet, lost_on: u64, until: u64, whole_stores: bool) -> Self {
        let ranges = reads.ranges.iter().map(|(space, ..)| *space);
        let mut subjects: HashSet<u64> = ranges.chain(reads.counts.iter().map(|(space, _)| *space)).collect();
        let mut outline = subjects.clone();
        let count = reads.row_count();
        for (row, _) in reads.rows() {
            let space = keyspace::split(row).map_or(Space::MAX, |(space, _)| space);
            let subject = if whole_stores || count > MOST_ROWS { space } else { xxh3_64(row) };
            subjects.insert(subject);
            outline.insert(if count > FEW_ROWS { space } else { subject });
        }
        subjects.insert(lost_on);
        outline.insert(lost_on);
        Self { until, subjects, outline: outline.into_iter().collect() }
    }
}

pub fn subject(contested: &Contested) -> u64 {
    match contested {
        Contested::Row(row) => xxh3_64(row),
        Contested::Space(space) => *space,
        Contested::End(record) => xxh3_64(record.text.as_bytes()),
        Contested::Catalog => 0,
    }
}

fn end_of_lease(turn: Turn) -> u64 {
    clock::now() + turn.lease.min(LONGEST_LEASE).as_millis() as u64
}

impl Claims {
    /// Takes over the claims that the last writer left in `shared`, and drops those that have lapsed or
    /// whose transaction has given up.
    pub fn load(&mut self, shared: Option<SharedWords<'_>>, retries: &RetryQueues) {
        if let Some(shared) = shared {
            let last_ticket =
                Some(shared.last_ticket.load(Relaxed)).filter(|last| *last <= MAX_SHARED_TICKET);
            self.last_ticket = self.last_ticket.max(last_ticket.unwrap_or(0));
            self.held.clear();
            // The oldest come first.
            for [ticket, subject, until] in shared.claims().filter(|[of, ..]| !self.wide.contains_key(of)) {
                self.held.entry(subject).or_insert((ticket, until));
            }
        }
        for ticket in retries.take_ended() {
            self.release(ticket);
        }
        if !self.held.is_empty() || !self.wide.is_empty() {
            let now = clock::now();
            let lasting = now + 1..=now + LONGEST_LEASE.as_millis() as u64;
            self.held.retain(|_, (_, until)| lasting.contains(until));
            self.wide.retain(|_, claim| lasting.contains(&claim.until));
        }
    }

    /// Leaves the claims to the next writer: those of the oldest transactions, if not all fit.
    pub fn store(&self, shared: SharedWords<'_>) {
        let mut claims: Vec<_> =
            self.held.iter().map(|(subject, (ticket, until))| [*ticket, *subject, *until]).collect();
        for (ticket, claim) in &self.wide {
            claims.extend(claim.outline.iter().map(|subject| [*ticket, *subject, claim.until]));
        }
        claims.sort_unstable();
        shared.set_claims(&claims);
        shared.last_ticket.store(self.last_ticket, Relaxed);
    }

    /// The first of `rows` that a transaction older than `turn` has claimed.
    pub fn in_the_way<'a>(&self, turn: Turn, mut rows: impl Iterator<Item = &'a [u8]>) -> Option<Contested> {
        if self.held.is_empty() && self.wide.is_empty() {
            return None;
        }
        let is_older = |by: u64| turn.ticket == 0 || by < turn.ticket;
        let claimed = |subject| {
            self.held.get(&subject).is_some_and(|(by, _)| is_older(*by))
                || self.wide.iter().any(|(by, claim)| is_older(*by) && claim.subjects.contains(&subject))
        };
        rows.find_map(|row| match keyspace::split(row)? {
            (0, _) => None,
            _ if claimed(xxh3_64(row)) => Some(Contested::Row(row.into())),
            (space, _) => claimed(space).then_some(Contested::Space(space)),
        })
    }

    /// Notes that `subject` changed after it was read. Returns the ticket for the next run, and the subject
    /// on which to wait for a turn.
    pub fn outdated(&mut self, turn: Turn, subject: u64, reads: &ReadSet) -> (u64, u64) {
        if turn.ticket == 0 {
            return (self.lost(turn, subject), subject);
        }
        let losses = self.losers.entry(turn.ticket).or_insert(1);
        *losses += 1;
        let reads_much = reads.row_count() > FEW_ROWS || !reads.ranges.is_empty() || !reads.counts.is_empty();
        if !reads_much && turn.lease <= QUICK_LEASE && *losses < LOSSES_BEFORE_ALL {
            return (self.lost(turn, subject), subject);
        }
        // To lose in spite of a whole claim, it may be reading other rows on each run.
        let whole_stores = *losses > LOSSES_BEFORE_ALL;
        self.held.retain(|_, (by, _)| *by != turn.ticket);
        self.wide.insert(turn.ticket, WideClaim::new(reads, subject, end_of_lease(turn), whole_stores));
        // Behind those that it turns away, it would wait until its claim had lapsed.
        (turn.ticket, xxh3_64(&turn.ticket.to_le_bytes()))
    }

    /// Notes a loss on `subject` alone, and returns the ticket for the next run.
    pub fn lost(&mut self, turn: Turn, subject: u64) -> u64 {
        if turn.ticket == 0 {
            self.last_ticket += 1;
            return self.last_ticket;
        }
        if let Some(claim) = self.wide.get_mut(&turn.ticket) {
            claim.until = end_of_lease(turn);
            claim.subjects.insert(subject);
        } else if self.held.get(&subject).is_none_or(|(by, _)| turn.ticket <= *by) {
            self.held.insert(subject, (turn.ticket, end_of_lease(turn)));
        }
        turn.ticket
    }

    /// Ends the claims of a transaction that has committed or given up.
    pub fn release(&mut self, ticket: u64) {
        if ticket != 0 {
            self.held.retain(|_, (by, _)| *by != ticket);
            self.wide.remove(&ticket);
            self.losers.remove(&ticket);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU64;

    use super::*;

    #[test]
    fn noise_in_the_shared_words_claims_nothing_and_spoils_no_ticket() {
        let mut random = fastrand::Rng::with_seed(1);
        let words: [AtomicU64; 100] = std::array::from_fn(|_| random.u64(..).into());
        let mut claims = Claims::default();
        claims.load(SharedWords::of(&words), &RetryQueues::default());
        assert_eq!((claims.held.len(), claims.lost(Turn::default(), 7)), (0, 1));
    }
}
