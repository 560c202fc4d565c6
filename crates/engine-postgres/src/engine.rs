use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cairnkv_engine::{Engine, Error, Result, Sharing, Snapshot, WriteTransaction};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::commit::{Committer, PostgresWrite};
use crate::gaps::FollowedGaps;
use crate::gc::{self, Lease, Step};
use crate::head::Head;
use crate::server::Server;
use crate::snapshot::Shared;
use crate::{Options, schema, verify};

const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
const CONTENTION_PAUSE: Duration = Duration::from_millis(20);

/// A database in four tables of a PostgreSQL server.
///
/// Calls block, so they must not be made from an asynchronous task.
pub struct Postgres {
    maintenance: Arc<Maintenance>,
    committer: Mutex<Committer>,
    /// Dropping the sender stops the thread.
    background: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
    revision: AtomicU64,
}

/// What the engine shares with its background thread.
struct Maintenance {
    head: Head,
    lease: Option<Lease>,
    read_only: bool,
    retention: Duration,
}

impl Maintenance {
    /// Advances the lease to the oldest open snapshot, and returns the number of the latest commit.
    fn renew_lease(&self) -> Result<i64> {
        let newest = self.head.refresh()?.commit_id.number;
        self.lease.as_ref().map_or(Ok(()), |lease| lease.renew(&self.head))?;
        Ok(newest)
    }

    fn run(&self, stop: &Receiver<()>) {
        let interval =
            self.lease.as_ref().map_or(MAINTENANCE_INTERVAL, |lease| MAINTENANCE_INTERVAL.min(lease.ttl / 4));
        while stop.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
            // A failure is left for the next round: callers meet the same one and report it.
            while let Ok(newest) = self.renew_lease() {
                let round = Instant::now();
                let advance = || {
                    let step = || gc::step(&self.head.shared.server, newest, self.retention);
                    !self.read_only && matches!(step(), Ok(Step::Advanced))
                };
                while round.elapsed() < interval && advance() {}
                if round.elapsed() < interval {
                    break;
                }
            }
        }
    }
}

impl Postgres {
    /// Connects. Unless `read_only` is set, it creates missing tables and migrates those of format 1.
    pub fn open(options: Options) -> Result<Self> {
        let server = Server::new(&options)?;
        let found = match options.read_only {
            false => server.call(async |connection| schema::ensure(connection, options.restoring).await)?,
            true => match server.call(schema::inspect)? {
                Some(found) => found,
                None => {
                    return Err(Error::Missing(format!(
                        "there is no database at {}; check the table name, or open it once without readOnly",
                        options.identity()?
                    )));
                }
            },
        };
        if !options.restoring && server.call(schema::is_unfinished)? {
            return Err(Error::Unfinished);
        }
        if !found.is_current_format && !options.read_only {
            server.call(schema::migrate)?;
        }
        let head = Head::new(Arc::new(Shared {
            server,
            database: found.id,
            gaps: FollowedGaps::default(),
            hot_keys: Mutex::default(),
            pins: Mutex::default(),
            first_valid_serial: AtomicU64::new(0),
        }));
        let lease = Lease::take(&head, &options)?;
        let maintenance =
            Arc::new(Maintenance { head, lease, read_only: options.read_only, retention: options.retention });
        maintenance.renew_lease()?;
        let ((stop, stopped), background) = (mpsc::channel(), maintenance.clone());
        let thread =
            thread::Builder::new().name("cairnkv-upkeep".into()).spawn(move || background.run(&stopped))?;
        let background = Mutex::new(Some((stop, thread)));
        Ok(Self { maintenance, committer: Mutex::default(), background, revision: AtomicU64::new(0) })
    }

    /// Drops the database's tables, if there are any. Engines that have it open get
    /// [`Error::Missing`] from then on.
    pub fn destroy(options: &Options) -> Result<()> {
        if options.read_only {
            return Err(Error::ReadOnly);
        }
        let server = Server::new(options)?;
        let outcome = server.call(schema::destroy);
        server.close(async |_| Ok(()));
        outcome
    }

    fn server(&self) -> &Server {
        &self.maintenance.head.shared.server
    }

    fn ensure_writable(&self) -> Result<()> {
        self.server().ensure_open()?;
        if self.maintenance.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }
}

impl Engine for Postgres {
    fn sharing(&self) -> Sharing {
        Sharing::Remote
    }

    fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        Ok(self.maintenance.head.refresh()?)
    }

    fn revision(&self) -> u64 {
        self.revision.fetch_add(1, Relaxed)
    }

    fn begin_write(&self) -> Result<Box<dyn WriteTransaction + '_>> {
        let called = Instant::now();
        let committer = self.committer.lock();
        self.ensure_writable()?;
        Ok(Box::new(PostgresWrite::begin(committer, &self.maintenance.head, called)?))
    }

    fn finish_creation(&self) -> Result<()> {
        self.maintenance.head.shared.server.call(schema::finish_creation)
    }

    fn flush(&self) -> Result<()> {
        self.server().ensure_open()
    }

    fn verify(&self) -> Result<Vec<String>> {
        verify::verify(self.server())
    }

    fn compact(&self, timeout: Duration) -> Result<()> {
        self.ensure_writable()?;
        let (newest, mut waited) = (self.maintenance.renew_lease()?, Duration::ZERO);
        loop {
            match gc::step(self.server(), newest, Duration::ZERO)? {
                Step::Advanced => waited = Duration::ZERO,
                Step::Finished => return Ok(()),
                Step::Contended if waited > timeout.max(self.server().connector.timeout) => {
                    return Err(Error::Busy);
                }
                Step::Contended => {
                    thread::sleep(CONTENTION_PAUSE);
                    waited += CONTENTION_PAUSE;
                }
            }
        }
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.server().call(schema::size)
    }

    fn close(&self) -> Result<()> {
        let mut committer = self.committer.lock();
        let Some((stop, thread)) = self.background.lock().take() else { return Ok(()) };
        drop(stop);
        *committer = Committer::default();
        self.server().close(async |connection| match &self.maintenance.lease {
            Some(lease) => lease.release(connection).await,
            None => Ok(()),
        });
        let _ = thread.join();
        Ok(())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
