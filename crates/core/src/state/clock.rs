//! The wall clock, by which records expire.

use std::time::{SystemTime, UNIX_EPOCH};

/// The latest moment that fits the six bytes of a stored time, in the year 10889.
pub const END_OF_TIME: u64 = (1 << 48) - 1;

/// Milliseconds since the Unix epoch, by the system's clock.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
