//! A commit takes two round trips: one locks the head, the other writes and commits.
//!
//! Invariant: a batch is sent only while the head row is locked and still names the commit that the batch
//! was prepared on. So the batch applies at most once, however often it is sent. If the connection is
//! lost, taking the lock again proves that the earlier transaction has ended, and the token stored under
//! its commit number shows whether it committed.

use std::io;
use std::sync::Arc;
use std::thread;

use cairnkv_engine::{Batch, Bytes, Durability, Error, Result, Snapshot, WriteTransaction};
use futures_util::future::{join3, try_join3};
use parking_lot::MutexGuard;
use tokio::time::Instant;

use crate::commit_id::CommitId;
use crate::connection::Connection;
use crate::failure::{Attempt, Failure};
use crate::head::Head;
use crate::key::Columns;
use crate::options::milliseconds;
use crate::schema::new_token;
use crate::server::RetryBudget;
use crate::snapshot::PostgresSnapshot;
use crate::sql::{BEGIN, Query};

/// A batch goes in parts, which bound both a statement and a step of the collector.
const PART_KEYS: usize = 4096;
const PART_BYTES: usize = 4 << 20;
/// The slowest upload that is not taken for a stall: about 1 MB a second.
const SLOWEST_BYTES_PER_MILLISECOND: usize = 1000;

type Mutation<'a> = (&'a Bytes, &'a Option<Bytes>);

/// Owns the connection that commits use.
#[derive(Default)]
pub struct Committer {
    idle: Option<Arc<Connection>>,
}

/// An open SQL transaction that holds the write lock. Dropping it releases the lock.
struct WriteLock {
    connection: Arc<Connection>,
    base: Arc<PostgresSnapshot>,
}

/// A write transaction, which holds the lock on the head row.
///
/// While it is open, the connection that holds the lock is in `Server::committer`, where this
/// thread's reads find it. A read that fails removes it from there.
pub struct PostgresWrite<'a> {
    committer: MutexGuard<'a, Committer>,
    head: &'a Head,
    base: Arc<PostgresSnapshot>,
    /// Identifies this commit, should the answer to its COMMIT be lost.
    token: Vec<u8>,
}

impl<'a> PostgresWrite<'a> {
    /// Locks the head row. `called` is when the caller began to wait for `committer`.
    pub fn begin(mut committer: MutexGuard<'a, Committer>, head: &'a Head, called: Instant) -> Result<Self> {
        let server = &head.shared.server;
        let token = new_token()?;
        let WriteLock { connection, base } =
            server.block_on(committer.lock(head, &mut server.retry_budget(called)?))?;
        *server.committer.lock() = Some((thread::current().id(), connection));
        Ok(Self { committer, head, base, token })
    }

    /// The connection that holds the lock, unless a read through it has failed.
    fn take_connection(&self) -> Option<Arc<Connection>> {
        self.head.shared.server.committer.lock().take().map(|(_, connection)| connection)
    }

    fn roll_back(&mut self, connection: Option<Arc<Connection>>) -> Result<()> {
        self.head.shared.server.block_on(async {
            self.committer.unlock(connection).await;
            Ok(())
        })
    }
}

impl WriteTransaction for PostgresWrite<'_> {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        self.base.clone()
    }

    /// Every commit is durable: other machines may act on it as soon as it shows.
    fn commit(mut self: Box<Self>, batch: Batch, _: Durability) -> Result<()> {
        let connection = self.take_connection();
        if batch.is_empty() {
            return self.roll_back(connection);
        }
        let Self { committer, head, base, token } = &mut *self;
        let commit_id = CommitId { number: base.commit_id.number + 1, token: std::mem::take(token) };
        let mut write =
            PendingCommit { batch: &batch, base: &base.commit_id, commit_id: &commit_id, in_doubt: false };
        match head.shared.server.block_on(committer.send_with_retries(head, connection, &mut write)) {
            Ok(()) => {
                head.advance(base, commit_id, &batch);
                Ok(())
            }
            Err(error) if write.in_doubt => {
                Err(Error::OutcomeUnknown(Arc::new(io::Error::other(match error {
                    Error::Unavailable(why) => why,
                    other => other.to_string(),
                }))))
            }
            Err(error) => Err(error),
        }
    }
}

impl Drop for PostgresWrite<'_> {
    fn drop(&mut self) {
        // A panic must not wait for the network. Dropping the connection rolls back too.
        if let Some(connection) = self.take_connection()
            && !thread::panicking()
        {
            let _ = self.roll_back(Some(connection));
        }
    }
}

impl Committer {
    async fn lock(&mut self, head: &Head, budget: &mut RetryBudget) -> Result<WriteLock> {
        loop {
            match self.try_lock(head, budget.deadline).await {
                Ok(locked) => return Ok(locked),
                Err(failure) => head.shared.server.back_off(budget, failure).await?,
            }
        }
    }

    async fn try_lock(&mut self, head: &Head, deadline: Instant) -> Attempt<WriteLock> {
        let server = &head.shared.server;
        let connection = match self.idle.take().filter(|connection| connection.is_fresh()) {
            Some(connection) => connection,
            None => Arc::new(server.connector.connect(deadline).await?),
        };
        let lock = async {
            for query in [Query::Lock, Query::Head, Query::Write, Query::Advance] {
                connection.prepare(query).await?;
            }
            let lock = connection.query_one(Query::Lock, &[]);
            try_join3(connection.command(BEGIN), lock, head.read(&connection)).await
        };
        let ((), row, base) = connection.with_idle_timeout(lock).await?;
        if row.try_get::<_, i64>(0)? != base.commit_id.number {
            return Err(Failure::Transient("the latest commit changed under the write lock".into()));
        }
        server.note_success();
        Ok(WriteLock { connection, base })
    }

    async fn unlock(&mut self, connection: Option<Arc<Connection>>) {
        if let Some(connection) = connection
            && connection.with_idle_timeout(connection.command("ROLLBACK")).await.is_ok()
        {
            self.idle = Some(connection);
        }
    }

    async fn send_with_retries(
        &mut self,
        head: &Head,
        locked: Option<Arc<Connection>>,
        write: &mut PendingCommit<'_>,
    ) -> Result<()> {
        let server = &head.shared.server;
        let mut outcome = match locked {
            Some(connection) => self.send(connection, write).await,
            None => Err(Failure::Transient("the connection was lost".into())),
        };
        let mut budget = server.retry_budget(Instant::now())?;
        while let Err(failure) = outcome {
            server.back_off(&mut budget, failure).await?;
            let WriteLock { connection, base } = self.lock(head, &mut budget).await?;
            outcome = if base.commit_id == *write.base {
                write.in_doubt = false;
                self.send(connection, write).await
            } else {
                let resolution =
                    connection.with_idle_timeout(write.resolve_in_doubt(&connection, &base.commit_id)).await;
                self.unlock(resolution.is_ok().then_some(connection)).await;
                resolution
            };
        }
        Ok(())
    }

    async fn send(&mut self, connection: Arc<Connection>, write: &mut PendingCommit<'_>) -> Attempt<()> {
        connection.with_idle_timeout(write.send(&connection)).await?;
        self.idle = Some(connection);
        Ok(())
    }
}

struct PendingCommit<'a> {
    batch: &'a Batch,
    base: &'a CommitId,
    commit_id: &'a CommitId,
    /// Whether a COMMIT was sent whose outcome is not known.
    in_doubt: bool,
}

impl PendingCommit<'_> {
    async fn send(&mut self, connection: &Connection) -> Attempt<()> {
        let CommitId { number, token } = self.commit_id;
        let mut changes = self.batch.iter().peekable();
        for part in 0_i64.. {
            let (mut taken, mut bytes) = (Vec::<Mutation<'_>>::new(), 0);
            while let Some(change) = changes.next_if(|_| taken.len() < PART_KEYS && bytes < PART_BYTES) {
                bytes += change.0.len() + change.1.as_ref().map_or(0, |value| value.len());
                taken.push(change);
            }
            if bytes >= PART_BYTES {
                // The server counts the time that a statement takes to arrive as idle.
                let limit =
                    milliseconds(connection.timeout) / 2 + (bytes / SLOWEST_BYTES_PER_MILLISECOND) as i64;
                connection
                    .command(&format!("SET LOCAL idle_in_transaction_session_timeout = {limit}"))
                    .await?;
            }
            let Columns { prefixes, digests, tails } = Columns::of(taken.iter().map(|(key, _)| &key[..]));
            let values: Vec<_> = taken.iter().map(|(_, value)| value.as_deref()).collect();
            let insert = async {
                connection
                    .query(Query::Write, &[&prefixes, &digests, &tails, &values, number, &part, token])
                    .await
            };
            if changes.peek().is_some() {
                insert.await?;
                continue;
            }
            self.in_doubt = true;
            let advance = async { connection.query(Query::Advance, &[number, token]).await };
            let (inserted, advanced, committed) = join3(insert, advance, connection.command("COMMIT")).await;
            let written = inserted.and(advanced);
            // The server answers COMMIT after a refused statement by rolling back.
            self.in_doubt = committed.is_err();
            return written.and(committed);
        }
        Ok(())
    }

    /// Succeeds if the batch was committed. The head is locked, and has moved on from the base.
    async fn resolve_in_doubt(&mut self, connection: &Connection, latest: &CommitId) -> Attempt<()> {
        if self.in_doubt {
            let row = connection.query_one(Query::CommitToken, &[&self.commit_id.number]).await?;
            let token: Option<&[u8]> = row.try_get(0)?;
            if latest == self.commit_id || token == Some(&self.commit_id.token) {
                return Ok(());
            }
            if token.is_none() && row.try_get(1)? {
                let why = "the server stayed away until its record of the commit had been collected";
                return Err(Error::Unavailable(why.into()).into());
            }
            self.in_doubt = false;
        }
        Err(Error::Overtaken.into())
    }
}
