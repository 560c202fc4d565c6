//! Keeps a hot key from starving a transaction.
//!
//! A transaction gets a ticket when it first loses. If it loses again it claims what it lost on,
//! and younger transactions that would change that are turned away until it has committed. A claim
//! lapses by itself, and holds back only transactions that run again anyway: never a plain write.
//!
//! Processes on one machine share their claims and tickets, which is why claims lapse by the wall clock.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::shared_words::SharedWords;
use crate::format::keyspace;
use crate::runtime::commit::Turn;
use crate::runtime::retries::LONGEST_TURN;
use crate::state::clock;
use crate::write::validation::Contested;

/// A ticket must stay exact as a JavaScript number, so a shared counter above this is noise.
const MAX_SHARED_TICKET: u64 = 1 << 52;

#[derive(Default)]
pub struct Claims {
    /// The ticket that holds each subject, and until when.
    held: HashMap<u64, (u64, u64)>,
    last_ticket: u64,
}

pub fn subject(contested: &Contested) -> u64 {
    match contested {
        Contested::Row(row) => xxh3_64(row),
        Contested::Space(space) => *space,
        Contested::End(record) => xxh3_64(record.text.as_bytes()),
        Contested::Catalog => 0,
    }
}

impl Claims {
    /// Takes over the claims that the last writer left in `shared`, and drops those that have lapsed.
    pub fn load(&mut self, shared: Option<SharedWords<'_>>) {
        if let Some(shared) = shared {
            let last_ticket =
                Some(shared.last_ticket.load(Relaxed)).filter(|last| *last <= MAX_SHARED_TICKET);
            self.last_ticket = self.last_ticket.max(last_ticket.unwrap_or(0));
            self.held.clear();
            self.held.extend(shared.claims().map(|[ticket, subject, until]| (subject, (ticket, until))));
        }
        if !self.held.is_empty() {
            let now = clock::now();
            let lasting = now + 1..=now + LONGEST_TURN.as_millis() as u64;
            self.held.retain(|_, (_, until)| lasting.contains(until));
        }
    }

    /// Leaves the claims to the next writer: those of the oldest transactions, if not all fit.
    pub fn store(&self, shared: SharedWords<'_>) {
        let mut claims: Vec<_> =
            self.held.iter().map(|(subject, (ticket, until))| [*ticket, *subject, *until]).collect();
        claims.sort_unstable();
        shared.set_claims(&claims);
        shared.last_ticket.store(self.last_ticket, Relaxed);
    }

    /// The first of `rows` that a transaction older than `turn` has claimed.
    pub fn in_the_way<'a>(&self, turn: Turn, mut rows: impl Iterator<Item = &'a [u8]>) -> Option<Contested> {
        if self.held.is_empty() {
            return None;
        }
        let claimed =
            |subject| self.held.get(&subject).is_some_and(|(by, _)| turn.ticket == 0 || *by < turn.ticket);
        rows.find_map(|row| match keyspace::split(row)? {
            (0, _) => None,
            _ if claimed(xxh3_64(row)) => Some(Contested::Row(row.into())),
            (space, _) => claimed(space).then_some(Contested::Space(space)),
        })
    }

    /// Notes a loss, and returns the ticket for the next run.
    pub fn lost(&mut self, turn: Turn, subject: u64) -> u64 {
        if turn.ticket == 0 {
            self.last_ticket += 1;
            return self.last_ticket;
        }
        if self.held.get(&subject).is_none_or(|(by, _)| turn.ticket <= *by) {
            self.held.insert(
                subject,
                (turn.ticket, clock::now() + turn.lease.min(LONGEST_TURN).as_millis() as u64),
            );
        }
        turn.ticket
    }

    pub fn finished(&mut self, turn: Turn) {
        if turn.ticket != 0 {
            self.held.retain(|_, (by, _)| *by != turn.ticket);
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
        claims.load(SharedWords::of(&words));
        assert_eq!((claims.held.len(), claims.lost(Turn::default(), 7)), (0, 1));
    }
}
