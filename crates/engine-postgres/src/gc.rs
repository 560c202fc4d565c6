//! Garbage collection: keeps this engine's lease, and removes the row versions that no lease needs.

use std::time::{Duration, Instant};

use cairnkv_engine::Result;
use futures_util::future::try_join3;
use parking_lot::Mutex;

use crate::Options;
use crate::connection::Connection;
use crate::failure::Attempt;
use crate::head::Head;
use crate::options::milliseconds;
use crate::schema::new_token;
use crate::server::Server;
use crate::sql::{BEGIN, Query};

const STEP_PARTS: i64 = 256;
const STEP_KEYS: i64 = 8192;
/// A shorter lease would lapse in an ordinary pause between renewals.
const SHORTEST_LEASE: Duration = Duration::from_millis(300);

/// A row that tells every collector the oldest commit that this engine still reads.
pub struct Lease {
    holder: Vec<u8>,
    pub ttl: Duration,
    /// What the row says, and when it was sent.
    written: Mutex<Option<(i64, Instant)>>,
}

impl Lease {
    /// `None` for a reader whose role or server takes no writes.
    pub fn take(head: &Head, options: &Options) -> Result<Option<Self>> {
        let may_write = async |connection: &Connection| {
            let question =
                "SELECT has_table_privilege($1::text, 'INSERT') AND has_table_privilege($1::text, 'UPDATE')
                AND current_setting('transaction_read_only') = 'off'";
            Ok(connection
                .client
                .query_one(question, &[&connection.tables.leases])
                .await?
                .try_get::<_, bool>(0)?)
        };
        if options.read_only && !head.shared.server.call(may_write)? {
            return Ok(None);
        }
        let ttl = options.snapshot_life.max(SHORTEST_LEASE);
        let lease = Self { holder: new_token()?, ttl, written: Mutex::default() };
        lease.renew(head)?;
        Ok(Some(lease))
    }

    pub fn renew(&self, head: &Head) -> Result<()> {
        let mut written = self.written.lock();
        let oldest = head.shared.pins.lock().values().min().copied().unwrap_or(0);
        if written.is_some_and(|(number, at)| number == oldest && at.elapsed() < self.ttl / 4) {
            return Ok(());
        }
        let (sent, ttl) = (Instant::now(), milliseconds(self.ttl));
        let server = &head.shared.server;
        server
            .call(async |connection| connection.query(Query::Lease, &[&self.holder, &oldest, &ttl]).await)?;
        *written = Some((oldest, sent));
        Ok(())
    }

    /// If this does not get through, the lease lapses by itself.
    pub async fn release(&self, connection: &Connection) -> Attempt<()> {
        connection.query(Query::Release, &[&self.holder]).await.map(drop)
    }
}

#[derive(PartialEq, Eq)]
pub enum Step {
    /// Versions were removed, and there may be more.
    Advanced,
    /// Another collector is at work.
    Contended,
    Finished,
}

/// Collects a bounded amount, after commits up to `newest` that are older than `retention`.
///
/// `newest` was read before the leases are, so an engine whose lease is missed here takes its
/// first snapshot at `newest` or later.
pub fn step(server: &Server, newest: i64, retention: Duration) -> Result<Step> {
    server.call(async |connection| {
        let Some((number, part)) = end_of_step(connection, newest, retention).await? else {
            return Ok(Step::Finished);
        };
        connection.command(BEGIN).await?;
        if connection.query(Query::LockFloor, &[]).await?.is_empty() {
            connection.command("ROLLBACK").await?;
            return Ok(Step::Contended);
        }
        // Planned anew each time: a join order chosen for a small table would be ruinous on a large one.
        let collect = connection.client.prepare(&connection.tables.text(Query::Collect)).await?;
        try_join3(
            connection.query(Query::RaiseFloor, &[&number]),
            async { Ok(connection.client.execute(&collect, &[&number, &part]).await?) },
            connection.query(Query::DropLapsedLeases, &[]),
        )
        .await?;
        connection.command("COMMIT").await?;
        Ok(Step::Advanced)
    })
}

async fn end_of_step(
    connection: &Connection,
    newest: i64,
    retention: Duration,
) -> Attempt<Option<(i64, i64)>> {
    let (mut end, mut keys) = (None, 0);
    for row in connection.query(Query::Pending, &[&milliseconds(retention), &STEP_PARTS, &newest]).await? {
        end = Some((row.try_get(0)?, row.try_get(1)?));
        keys += row.try_get::<_, i64>(2)?;
        if keys >= STEP_KEYS {
            break;
        }
    }
    Ok(end)
}
