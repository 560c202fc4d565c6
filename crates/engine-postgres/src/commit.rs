//! A commit takes two round trips: one locks the head, the other writes and commits.
//!
//! Invariant: a batch is sent only while the head is locked and still is the commit that the batch
//! was prepared on. So it applies at most once, however often it is sent. And once the lock has
//! been taken again, the earlier transaction is over, and the token under its number gives its fate.

use std::io;
use std::sync::Arc;
use std::thread;

use cairnkv_engine::{Batch, Bytes, Error, Result, Snapshot};
use futures_util::future::{join3, try_join3};
use tokio::time::Instant;

use crate::connection::Connection;
use crate::failure::{Attempt, Failure};
use crate::head::Head;
use crate::key::Columns;
use crate::options::milliseconds;
use crate::schema::new_token;
use crate::server::{Patience, Server};
use crate::snapshot::{Position, Version};
use crate::sql::{BEGIN, Query};

/// A batch goes in parts, which bound both a statement and a step of the collector.
const PART_KEYS: usize = 4096;
const PART_BYTES: usize = 4 << 20;
/// The slowest upload that is not taken for a stall: about 1 MB a second.
const SLOWEST_BYTES_PER_MILLISECOND: usize = 1000;

type Change<'a> = (&'a Bytes, &'a Option<Bytes>);

/// Keeps the connection for commits between them.
#[derive(Default)]
pub struct Committer {
    idle: Option<Arc<Connection>>,
}

/// An open transaction that holds the write lock. Dropping it gives the lock up.
struct Locked {
    connection: Arc<Connection>,
    base: Arc<Version>,
}

/// Has this thread read through a connection until it is dropped, also by a panic.
struct Loan<'a>(&'a Server);

impl<'a> Loan<'a> {
    fn new(server: &'a Server, connection: &Arc<Connection>) -> Self {
        *server.committer.lock() = Some((thread::current().id(), connection.clone()));
        Self(server)
    }

    /// Whether every read through the connection succeeded.
    fn end(self) -> bool {
        self.0.committer.lock().is_some()
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        *self.0.committer.lock() = None;
    }
}

impl Committer {
    pub fn commit(
        &mut self,
        head: &Head,
        called: Instant,
        prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch,
    ) -> Result<()> {
        let server = &head.shared.server;
        let token = new_token()?;
        let Locked { connection, base } = server.block_on(self.lock(head, &mut server.patience(called)?))?;
        let loan = Loan::new(server, &connection);
        let batch = prepare(base.clone());
        let connection = loan.end().then_some(connection);
        if batch.is_empty() {
            return server.block_on(async {
                self.unlock(connection).await;
                Ok(())
            });
        }
        let position = Position { number: base.position.number + 1, token };
        let mut write = Write { batch: &batch, base: &base.position, position: &position, in_doubt: false };
        match server.block_on(self.deliver(head, connection, &mut write)) {
            Ok(()) => {
                head.advance(&base, position, &batch);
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

    async fn lock(&mut self, head: &Head, patience: &mut Patience) -> Result<Locked> {
        loop {
            match self.try_lock(head, patience.deadline).await {
                Ok(locked) => return Ok(locked),
                Err(failure) => head.shared.server.back_off(patience, failure).await?,
            }
        }
    }

    async fn try_lock(&mut self, head: &Head, deadline: Instant) -> Attempt<Locked> {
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
        let ((), row, base) = connection.unless_silent(lock).await?;
        if row.try_get::<_, i64>(0)? != base.position.number {
            return Err(Failure::Passing("the latest commit changed under the write lock".into()));
        }
        server.note_success();
        Ok(Locked { connection, base })
    }

    async fn unlock(&mut self, connection: Option<Arc<Connection>>) {
        if let Some(connection) = connection
            && connection.unless_silent(connection.command("ROLLBACK")).await.is_ok()
        {
            self.idle = Some(connection);
        }
    }

    async fn deliver(
        &mut self,
        head: &Head,
        locked: Option<Arc<Connection>>,
        write: &mut Write<'_>,
    ) -> Result<()> {
        let server = &head.shared.server;
        let mut outcome = match locked {
            Some(connection) => self.send(connection, write).await,
            None => Err(Failure::Passing("the connection was lost".into())),
        };
        let mut patience = server.patience(Instant::now())?;
        while let Err(failure) = outcome {
            server.back_off(&mut patience, failure).await?;
            let Locked { connection, base } = self.lock(head, &mut patience).await?;
            outcome = if base.position == *write.base {
                write.in_doubt = false;
                self.send(connection, write).await
            } else {
                let fate = connection.unless_silent(write.learn_fate(&connection, &base.position)).await;
                self.unlock(fate.is_ok().then_some(connection)).await;
                fate
            };
        }
        Ok(())
    }

    async fn send(&mut self, connection: Arc<Connection>, write: &mut Write<'_>) -> Attempt<()> {
        connection.unless_silent(write.send(&connection)).await?;
        self.idle = Some(connection);
        Ok(())
    }
}

struct Write<'a> {
    batch: &'a Batch,
    base: &'a Position,
    position: &'a Position,
    /// Whether a COMMIT was sent whose outcome is not known.
    in_doubt: bool,
}

impl Write<'_> {
    async fn send(&mut self, connection: &Connection) -> Attempt<()> {
        let Position { number, token } = self.position;
        let mut changes = self.batch.iter().peekable();
        for part in 0_i64.. {
            let (mut taken, mut bytes) = (Vec::<Change<'_>>::new(), 0);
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
    async fn learn_fate(&mut self, connection: &Connection, latest: &Position) -> Attempt<()> {
        if self.in_doubt {
            let row = connection.query_one(Query::Fate, &[&self.position.number]).await?;
            let token: Option<&[u8]> = row.try_get(0)?;
            if latest == self.position || token == Some(&self.position.token) {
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
