//! Keeps a hot key from starving a transaction.
//!
//! A transaction gets a ticket when it first loses. If it loses again it claims what it lost on,
//! and younger transactions that would change that are turned away until it has committed. A claim
//! lapses by itself, and holds back only transactions that run again anyway: never a plain write.

use std::time::Instant;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::keyspace;
use crate::runtime::commit::Turn;
use crate::write::validation::Contested;

#[derive(Default)]
pub struct Claims {
    /// The ticket that holds each subject, and until when.
    held: HashMap<u64, (u64, Instant)>,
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
    pub fn drop_lapsed(&mut self) {
        if !self.held.is_empty() {
            let now = Instant::now();
            self.held.retain(|_, (_, until)| *until > now);
        }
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
            self.held.insert(subject, (turn.ticket, Instant::now() + turn.lease));
        }
        turn.ticket
    }

    pub fn finished(&mut self, turn: Turn) {
        if turn.ticket != 0 {
            self.held.retain(|_, (by, _)| *by != turn.ticket);
        }
    }
}
