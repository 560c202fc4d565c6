use std::fmt;
use std::time::Duration;

use cairnkv_engine::{Error, Result};

use crate::address::Address;
use crate::sql::Tables;

/// The server keeps its timeouts as 32-bit milliseconds, which end a little above this.
pub const LONGEST_DURATION: Duration = Duration::from_secs(20 * 24 * 3600);
const MAX_POOL_SIZE: usize = 1000;

/// Where a database is, and how to use it.
#[derive(Clone)]
pub struct Options {
    /// `postgres://user:password@host:port/database?parameter=value`.
    pub url: String,
    /// The table of keys and values. Three more are named after it.
    pub table: String,
    /// Refuses commits and creates nothing. A role that may only SELECT is enough.
    pub read_only: bool,
    /// Tables that this makes are refused to others until `finish_creation`.
    pub restoring: bool,
    /// The most connections held at once, of which one is kept for commits. At least 2.
    pub pool_size: usize,
    /// How long a call keeps trying to reach the server. A committer that stalls loses the write
    /// lock after half of this.
    pub timeout: Duration,
    /// How long snapshots stay readable once this engine no longer renews its lease.
    pub snapshot_life: Duration,
    /// How long this engine leaves old versions in place for readers that cannot write a lease.
    pub retention: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            url: String::new(),
            table: "cairnkv".into(),
            read_only: false,
            restoring: false,
            pool_size: 10,
            timeout: Duration::from_secs(10),
            snapshot_life: Duration::from_secs(300),
            retention: Duration::from_secs(30),
        }
    }
}

impl Options {
    /// Names the database by user, host, port, database and table. It holds no password.
    pub fn identity(&self) -> Result<String> {
        Ok(format!("{} table {}", Address::parse(&self.url)?, Tables::new(&self.table)?.rows))
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !(2..=MAX_POOL_SIZE).contains(&self.pool_size) {
            return Err(Error::InvalidOption(format!(
                "the pool size is {}; choose from 2 (one connection commits, the rest read) to {MAX_POOL_SIZE}",
                self.pool_size
            )));
        }
        if self.timeout < Duration::from_millis(2) || self.timeout > LONGEST_DURATION {
            let problem = format!("the timeout is {:?}; choose from 2 ms to 20 days", self.timeout);
            return Err(Error::InvalidOption(problem));
        }
        Ok(())
    }
}

/// A duration as the server takes it. A longer one is as good as for ever.
pub(crate) fn milliseconds(duration: Duration) -> i64 {
    duration.min(LONGEST_DURATION).as_millis() as i64
}

// Written out to keep the password from logs.
impl fmt::Debug for Options {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Options").field("identity", &self.identity()).finish_non_exhaustive()
    }
}
