//! One session on the server. Dropping it closes the socket, which rolls back what it had begun.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cairnkv_engine::{Error, Result};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, Row, Statement};

use crate::Options;
use crate::address::Address;
use crate::failure::{Attempt, Failure};
use crate::options::milliseconds;
use crate::socket::Socket;
use crate::sql::{Query, Tables};
use crate::tls::Tls;

/// Asked of each session. A server that lacks one of these works without it.
const SETTINGS: [&str; 14] = [
    "synchronous_commit = on",
    "default_transaction_isolation = 'read committed'",
    // Every statement is meant to walk a primary key, even if it was planned on an empty table.
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_hashjoin = off",
    "enable_mergejoin = off",
    "enable_sort = off",
    "plan_cache_mode = force_generic_plan",
    "max_parallel_workers_per_gather = 0",
    "jit = off",
    // Ends the session of a machine that vanished halfway through a request.
    "tcp_keepalives_idle = 5",
    "tcp_keepalives_interval = 2",
    "tcp_keepalives_count = 3",
    "client_connection_check_interval = 2000",
];

/// All that it takes to make a connection.
pub struct Connector {
    pub address: Address,
    pub tables: Arc<Tables>,
    pub timeout: Duration,
    login: Config,
    tls: Tls,
}

impl Connector {
    pub fn new(options: &Options) -> Result<Self> {
        let (address, tables) = (Address::parse(&options.url)?, Arc::new(Tables::new(&options.table)?));
        Ok(Self {
            login: address.login()?,
            tls: Tls::new(&address)?,
            address,
            tables,
            timeout: options.timeout,
        })
    }

    pub async fn connect(&self, deadline: Instant) -> Attempt<Connection> {
        let limit =
            self.address.connect_timeout.map_or(deadline, |limit| deadline.min(Instant::now() + limit));
        let connect = async {
            let mut refusals = Vec::new();
            for mode in self.tls.attempts {
                match self.connect_with(*mode).await {
                    Err(Failure::Permanent(Error::Unavailable(why))) => refusals.push(why),
                    outcome => return outcome,
                }
            }
            refusals.dedup();
            Err(Error::Unavailable(format!("{}: {}", self.address, refusals.join("; then "))).into())
        };
        timeout_at(limit, connect).await.unwrap_or_else(|_| Err(Failure::Transient("no answer".into())))
    }

    async fn connect_with(&self, mode: SslMode) -> Attempt<Connection> {
        let socket = Socket::open(&self.address).await?;
        let last_traffic = socket.last_traffic.clone();
        let mut connector = self.tls.connector.clone();
        let tls = MakeTlsConnect::<Socket>::make_tls_connect(&mut connector, &self.address.host)
            .map_err(|error| Error::Unavailable(error.to_string()))?;
        let (client, driver) = self.login.clone().ssl_mode(mode).connect_raw(socket, tls).await?;
        let connection = Connection {
            client,
            last_traffic,
            driver: tokio::spawn(driver).abort_handle(),
            tables: self.tables.clone(),
            timeout: self.timeout,
            statements: Mutex::default(),
        };
        let timeout = milliseconds(self.timeout);
        // Half, so that those who wait behind a stalled committer still have time left.
        let limits = [
            format!("idle_in_transaction_session_timeout = {}", timeout / 2),
            format!("lock_timeout = {timeout}"),
        ];
        let settings = SETTINGS.into_iter().chain(limits.iter().map(String::as_str));
        let commands: Vec<_> = settings.map(|setting| format!("SET {setting}")).collect();
        for outcome in join_all(commands.iter().map(|command| connection.command(command))).await {
            if let Err(lost @ Failure::Transient(_)) = outcome {
                return Err(lost);
            }
        }
        Ok(connection)
    }
}

/// Requests go out in the order in which their futures are first polled, without waiting for one
/// another, so joining them makes one round trip. That holds for a query once it is prepared.
pub struct Connection {
    pub client: Client,
    pub tables: Arc<Tables>,
    pub timeout: Duration,
    statements: Mutex<HashMap<Query, Statement>>,
    last_traffic: Arc<Mutex<Instant>>,
    driver: AbortHandle,
}

impl Connection {
    pub async fn prepare(&self, query: Query) -> Attempt<Statement> {
        if let Some(statement) = self.statements.lock().get(&query) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(&self.tables.text(query)).await?;
        self.statements.lock().insert(query, statement.clone());
        Ok(statement)
    }

    pub async fn query(&self, query: Query, parameters: &[&(dyn ToSql + Sync)]) -> Attempt<Vec<Row>> {
        Ok(self.client.query(&self.prepare(query).await?, parameters).await?)
    }

    pub async fn query_one(&self, query: Query, parameters: &[&(dyn ToSql + Sync)]) -> Attempt<Row> {
        let missing = || Error::Corrupted(format!("the table {} has lost a row", self.tables.head)).into();
        self.query(query, parameters).await?.pop().ok_or_else(missing)
    }

    pub async fn command(&self, text: &str) -> Attempt<()> {
        Ok(self.client.batch_execute(text).await?)
    }

    pub fn idle_for(&self) -> Duration {
        self.last_traffic.lock().elapsed()
    }

    /// Awaits `work`, and fails if no bytes move on the socket for the length of the timeout.
    pub async fn with_idle_timeout<T>(&self, work: impl Future<Output = Attempt<T>>) -> Attempt<T> {
        let (mut work, mut since) = (pin!(work), Instant::now());
        loop {
            if let Ok(outcome) = timeout_at(since + self.timeout, &mut work).await {
                return outcome;
            }
            let last_traffic = *self.last_traffic.lock();
            if last_traffic <= since {
                return Err(Failure::Transient(format!("no answer for {:?}", self.timeout)));
            }
            since = last_traffic;
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Left alone, the driver would wait for answers that may never come.
        self.driver.abort();
    }
}
