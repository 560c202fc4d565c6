//! The pool, and the retries that carry a call over a lost connection.
//!
//! Invariant: a pooled connection is held for one exchange and never while a caller's code runs,
//! so nobody waits for a connection while holding one. Commits have a connection of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, ThreadId};
use std::time::Duration;

use cairnkv_engine::{Error, Result};
use parking_lot::{Mutex, RwLock};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::Options;
use crate::connection::{Connection, Connector};
use crate::failure::{Attempt, Failure};

/// Firewalls forget idle connections without telling either end.
const MAX_IDLE: Duration = Duration::from_secs(60);
const LAST_REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub struct Server {
    pub connector: Connector,
    /// The thread and connection of the open write transaction. That thread reads through this connection,
    /// so that it never waits for the pool while it holds the write lock.
    pub committer: Mutex<Option<(ThreadId, Arc<Connection>)>>,
    runtime: RwLock<Option<Runtime>>,
    closed: AtomicBool,
    permits: Semaphore,
    idle: Mutex<Vec<Connection>>,
    last_success: Mutex<Instant>,
}

/// The time that a call has left for further attempts.
pub struct RetryBudget {
    pub deadline: Instant,
    pause: Duration,
    cause: Option<String>,
}

impl Connection {
    pub fn is_fresh(&self) -> bool {
        !self.client.is_closed() && self.idle_for() < MAX_IDLE
    }
}

impl Server {
    pub fn new(options: &Options) -> Result<Self> {
        options.check()?;
        let connector = Connector::new(options)?;
        let mut runtime = Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("cairnkv-postgres").enable_all().build()?;
        Ok(Self {
            connector,
            committer: Mutex::default(),
            runtime: RwLock::new(Some(runtime)),
            closed: AtomicBool::new(false),
            permits: Semaphore::new(options.pool_size - 1),
            idle: Mutex::default(),
            last_success: Mutex::new(Instant::now()),
        })
    }

    pub fn ensure_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) { Err(Error::Closed) } else { Ok(()) }
    }

    pub fn block_on<T, E: From<Error>>(
        &self,
        work: impl Future<Output = std::result::Result<T, E>>,
    ) -> std::result::Result<T, E> {
        self.ensure_open()?;
        self.runtime.read().as_ref().ok_or(Error::Closed)?.block_on(work)
    }

    /// The timeout runs from the call or from the last success of any call, whichever is later. So time in
    /// a queue counts only while the server was answering nobody.
    pub fn retry_budget(&self, called: Instant) -> Result<RetryBudget> {
        let deadline = called.max(*self.last_success.lock()) + self.connector.timeout;
        if deadline <= Instant::now() {
            return Err(self.unavailable("earlier calls got no answer"));
        }
        Ok(RetryBudget { deadline, pause: Duration::from_millis(2), cause: None })
    }

    fn unavailable(&self, why: &str) -> Error {
        let Connector { address, timeout, .. } = &self.connector;
        Error::Unavailable(format!("{address}, tried for {timeout:?}: {why}"))
    }

    /// Waits until another attempt is due, or gives the error to end with.
    pub async fn back_off(&self, budget: &mut RetryBudget, failure: Failure) -> Result<()> {
        let why = match failure {
            Failure::Permanent(error) => return Err(error),
            Failure::Transient(why) => why,
        };
        if Instant::now() + budget.pause >= budget.deadline {
            let earlier = budget.cause.take().filter(|earlier| *earlier != why);
            return Err(
                self.unavailable(&earlier.map_or(why.clone(), |earlier| format!("{earlier}; then {why}")))
            );
        }
        budget.cause = Some(why);
        sleep(budget.pause).await;
        budget.pause = (budget.pause * 2).min(LONGEST_PAUSE);
        self.ensure_open()
    }

    pub fn note_success(&self) {
        *self.last_success.lock() = Instant::now();
    }

    /// Runs `work`, which must be safe to repeat, until it succeeds or the timeout has passed.
    pub fn call<T>(&self, work: impl AsyncFn(&Connection) -> Attempt<T>) -> Result<T> {
        self.block_on(async {
            let this_thread = thread::current().id();
            let lent = self.committer.lock().clone().filter(|(thread, _)| *thread == this_thread);
            if let Some((_, connection)) = lent {
                match connection.with_idle_timeout(work(&connection)).await {
                    Ok(value) => return Ok(value),
                    Err(_) => *self.committer.lock() = None,
                }
            }
            let called = Instant::now();
            let _permit = self.permits.acquire().await.map_err(|_| Error::Closed)?;
            let mut budget = self.retry_budget(called)?;
            loop {
                match self.attempt(budget.deadline, &work).await {
                    Ok(value) => return Ok(value),
                    Err(failure) => self.back_off(&mut budget, failure).await?,
                }
            }
        })
    }

    async fn attempt<T>(
        &self,
        deadline: Instant,
        work: &impl AsyncFn(&Connection) -> Attempt<T>,
    ) -> Attempt<T> {
        let pooled = self.idle.lock().pop().filter(Connection::is_fresh);
        let connection = match pooled {
            Some(connection) => connection,
            None => self.connector.connect(deadline).await?,
        };
        let outcome = connection.with_idle_timeout(work(&connection)).await;
        match outcome {
            Ok(_) => {
                self.note_success();
                self.idle.lock().push(connection);
            }
            // What cut this connection has probably cut the others.
            Err(Failure::Transient(_)) => self.idle.lock().clear(),
            Err(Failure::Permanent(_)) => {}
        }
        outcome
    }

    /// Waits for the exchanges under way, gives `last_request` one short attempt on a connection that
    /// is already open, and then ends every connection.
    pub fn close(&self, last_request: impl AsyncFn(&Connection) -> Attempt<()>) {
        self.closed.store(true, SeqCst);
        self.permits.close();
        let Some(runtime) = self.runtime.write().take() else { return };
        let mut idle = std::mem::take(&mut *self.idle.lock());
        if let Some(connection) = idle.pop() {
            let _ =
                runtime.block_on(async { timeout(LAST_REQUEST_TIMEOUT, last_request(&connection)).await });
        }
        // Only a name lookup can still be running, and nothing depends on it.
        runtime.shutdown_timeout(Duration::from_millis(100));
    }
}
