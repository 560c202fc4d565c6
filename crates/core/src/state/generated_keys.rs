//! Keys for `insert`: 20 characters that sort in the order they were made.
//!
//! A key is a tick (the time, with 16 bits to count within a millisecond) and 36 bits drawn when
//! the database was opened, which keep processes apart. Every commit stores the highest tick, so
//! a clock that was set back cannot bring a key back.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::state::clock;

const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const ORIGIN_BITS: u32 = 36;

pub struct KeyGenerator {
    tick: AtomicU64,
    origin: u64,
}

impl KeyGenerator {
    pub fn new() -> Self {
        let random = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id());
        Self { tick: AtomicU64::new(0), origin: random >> (64 - ORIGIN_BITS) }
    }

    pub fn last_tick(&self) -> u64 {
        self.tick.load(Relaxed)
    }

    /// Makes every later key sort after those of `tick`.
    pub fn advance_to(&self, tick: u64) {
        self.tick.fetch_max(tick, Relaxed);
    }

    pub fn next(&self) -> [u8; 20] {
        self.advance_to(clock::now() << 16);
        let tick = self.tick.fetch_add(1, Relaxed).wrapping_add(1);
        let number = u128::from(tick) << ORIGIN_BITS | u128::from(self.origin);
        std::array::from_fn(|place| DIGITS[(number >> (5 * (19 - place))) as usize & 31])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_rising_when_the_clock_is_behind_the_stored_tick() {
        let (ahead, behind) = (KeyGenerator::new(), KeyGenerator::new());
        ahead.advance_to((clock::now() + 3_600_000) << 16);
        let earlier = ahead.next();
        assert!(behind.next() < earlier);
        behind.advance_to(ahead.last_tick());
        assert!(behind.next() > earlier);
    }
}
