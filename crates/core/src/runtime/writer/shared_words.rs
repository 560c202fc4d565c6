//! What the writers of several processes tell each other, in words that they use under the write lock.
//!
//! Invariant: the words decide only who goes first. They may hold anything, and then cost at most a lease.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// For how many milliseconds a process that has done maintenance is left to do the rest.
const MAINTENANCE_LEASE_MS: u64 = 250;

#[derive(Clone, Copy)]
pub struct SharedWords<'a> {
    /// The time of the last step of maintenance, above 16 bits that name who took it.
    maintenance: &'a AtomicU64,
    pub last_ticket: &'a AtomicU64,
    claim_count: &'a AtomicU64,
    claims: &'a [[AtomicU64; 3]],
}

impl<'a> SharedWords<'a> {
    pub fn of(words: &'a [AtomicU64]) -> Option<Self> {
        let [maintenance, last_ticket, claim_count, rest @ ..] = words else { return None };
        Some(Self { maintenance, last_ticket, claim_count, claims: rest.as_chunks().0 })
    }

    /// Takes or renews the lease on maintenance, unless someone other than `holder` has it.
    pub fn lease_maintenance(self, holder: u16, now: u64) -> bool {
        let word = self.maintenance.load(Relaxed);
        let is_free = word as u16 == holder || now.wrapping_sub(word >> u16::BITS) >= MAINTENANCE_LEASE_MS;
        if is_free {
            self.maintenance.store(now << u16::BITS | u64::from(holder), Relaxed);
        }
        is_free
    }

    pub fn claims(self) -> impl Iterator<Item = [u64; 3]> {
        let claims = self.claims.iter().take(self.claim_count.load(Relaxed) as usize);
        claims.map(|claim| claim.each_ref().map(|word| word.load(Relaxed)))
    }

    /// Keeps as many of `claims` as fit, from the first on.
    pub fn set_claims(self, claims: &[[u64; 3]]) {
        for (word, value) in self.claims.as_flattened().iter().zip(claims.as_flattened()) {
            word.store(*value, Relaxed);
        }
        self.claim_count.store(claims.len().min(self.claims.len()) as u64, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn maintenance_stays_with_one_process_until_it_pauses_or_the_clock_is_set_back() {
        let words: [AtomicU64; 3] = Default::default();
        let lease = |holder, now| SharedWords::of(&words).unwrap().lease_maintenance(holder, now);
        let taken =
            [lease(1, 9000), lease(2, 9100), lease(1, 9200), lease(2, 9400), lease(2, 9450), lease(1, 5000)];
        assert_eq!(taken, [true, false, true, false, true, true]);
    }
}
