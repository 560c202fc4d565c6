//! A handle on an open database.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use cairnkv_engine::{Bytes, Durability, Engine, Error as EngineError, Span};
use parking_lot::Mutex;
use serde::Serialize;

use crate::api::dump::{Exporter, Importer};
use crate::api::open;
use crate::api::open::instance::Instance;
use crate::api::stats::Stats;
use crate::api::transaction::Transaction;
use crate::api::verify::Verification;
use crate::format::ids::{Position, StoreId};
use crate::options::{EngineKind, Options};
use crate::read::view::View;
use crate::runtime::commit::{Commit, Deadline, WriteAccess};
use crate::runtime::commit_counts;
use crate::runtime::inner::{DatabaseInner, Ready, WritePause};
use crate::runtime::reply::Reply;
use crate::runtime::retries::Retry;
use crate::runtime::watchers::Watcher;
use crate::runtime::writer::{Maintenance, compression};
use crate::{Error, Result, catch_panic, limits};

/// How long the writer waits for the last snapshots to close before a compaction is tried again.
const COMPACTION_PATIENCE: Duration = Duration::from_millis(100);
/// The pause between attempts doubles up to the longest, since each one holds up other processes' reads.
const FIRST_COMPACTION_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_COMPACTION_PAUSE: Duration = Duration::from_millis(100);

/// One handle. Handles on the same directory share one database, which closes with the last of them.
pub struct Database {
    db: Arc<DatabaseInner>,
    instance: Mutex<Option<Arc<Instance>>>,
    /// `None` for a read-only handle.
    durability: Option<Durability>,
    idle_timeout: Duration,
    lock_timeout: Duration,
    multi_process: bool,
    /// See [`ReplySink::hand_back`](crate::Sink::hand_back).
    halted: Arc<AtomicBool>,
}

/// The bytes on disk around a compaction.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Compaction {
    pub before: u64,
    pub after: u64,
}

impl Database {
    /// Opens or creates a database. It may wait for a lock, and for recovery.
    pub fn open(options: &Options) -> Result<Self> {
        open::open(options).map(|instance| Self::on(instance, options))
    }

    /// Runs a database on an engine that the caller has opened, and that nothing else uses.
    pub fn with_engine(engine: Box<dyn Engine>, options: &Options) -> Result<Self> {
        let kind = options.engine.unwrap_or(EngineKind::Btree);
        Instance::start(engine, kind, options, None).map(|instance| Self::on(instance, options))
    }

    fn on(instance: Arc<Instance>, options: &Options) -> Self {
        let durability = if options.relaxed { Durability::Relaxed } else { Durability::Full };
        Self {
            db: instance.db.clone(),
            multi_process: instance.multi_process,
            instance: Mutex::new(Some(instance)),
            durability: (!options.read_only).then_some(durability),
            halted: Arc::default(),
            idle_timeout: Duration::from_millis(options.idle_timeout),
            lock_timeout: Duration::from_millis(options.lock_timeout),
        }
    }

    /// The same number for all handles that share a database, and for no others.
    pub fn instance_id(&self) -> u64 {
        self.db.id
    }

    /// Where its counts stand in [`COMMIT_COUNTS`](crate::COMMIT_COUNTS). `None` if other processes commit too.
    pub fn commit_counts_at(&self) -> Option<usize> {
        (!self.db.is_shared()).then(|| commit_counts::counts_at(self.db.id))
    }

    /// Whether every read waits for the network.
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.db.is_remote()
    }

    /// `None` if a read could now wait for long, so that an event loop should hand it to a thread.
    /// Otherwise the caller keeps the answer until it has read.
    #[inline]
    pub fn ready(&self) -> Option<Ready> {
        self.db.ready()
    }

    /// Holds back commits until the answer is dropped, so that a snapshot which another thread has yet
    /// to take has none of the writes that are made from now on.
    pub fn pause_writes(&self) -> WritePause {
        self.db.pause_writes()
    }

    /// Lends `work` a view that holds every acknowledged commit. It runs again if the engine
    /// reopened itself meanwhile.
    #[inline]
    pub fn read<T>(&self, mut work: impl FnMut(&View<'_>) -> Result<T>) -> Result<T> {
        let mut attempt = || self.db.with_latest(|state| work(&View::of(&self.db.context, state)));
        match attempt() {
            Err(Error::Engine(EngineError::SnapshotExpired)) => {
                self.db.release_latest();
                attempt()
            }
            result => result,
        }
    }

    /// Keeps what a view from [`Database::read`] shows, as a read-only transaction.
    pub fn keep(&self, view: &View<'_>) -> Transaction {
        self.transaction(view, None)
    }

    /// Starts a transaction on the latest state.
    pub fn begin(&self, read_only: bool) -> Result<Transaction> {
        let meters = &self.db.meters;
        (if read_only { &meters.views } else { &meters.updates }).fetch_add(1, Relaxed);
        self.read(|view| Ok(self.transaction(view, self.durability.filter(|_| !read_only))))
    }

    fn transaction(&self, view: &View<'_>, durability: Option<Durability>) -> Transaction {
        let pin = self.db.pins.pin(view.state.clone(), self.idle_timeout);
        self.db.rest.rouse();
        let Self { halted, lock_timeout, .. } = self;
        let access = durability.map(|durability| WriteAccess {
            durability,
            halted: halted.clone(),
            lock_timeout: *lock_timeout,
        });
        Transaction::new(self.db.clone(), pin, view, access)
    }

    /// Queues encoded ops as one commit. The writer answers through `reply`, unless this fails.
    pub fn write(&self, ops: &[u8], reply: Reply) -> Result<()> {
        let durability = self.writable()?;
        if ops.len() > limits::TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge);
        }
        self.db.queue.check_room(ops.len())?;
        self.db.queue.commit(Commit {
            deadline: Deadline::after(self.lock_timeout),
            ops: ops.to_vec(),
            read_bytes: 0,
            reads: None,
            halted: self.halted.clone(),
            turn: None,
            durability,
            reply,
        })
    }

    /// Accepts this handle's writes again, once every one that was handed back has arrived.
    pub fn resume(&self) {
        self.halted.store(false, Relaxed);
    }

    /// Keeps the changes to a span of a store from now on, up to a backlog of `capacity`. Without a
    /// span, the watcher only learns that something has been logged.
    pub fn watch(&self, range: Option<(StoreId, Span<'_>)>, capacity: usize) -> Result<Arc<Watcher>> {
        let db = &self.db;
        if !db.is_shared() {
            return Ok(db.watchers.add(range, capacity, Position::default()));
        }
        // Where asking would block, the watcher starts a little early rather than late.
        if let Some(_ready) = db.ready() {
            db.latest()?;
        }
        let watcher = db.watchers.add(range, capacity, Position::end_of(db.known_sequence.load(Relaxed)));
        // A commit that came before it was added woke nobody.
        db.queue.nudge();
        Ok(watcher)
    }

    /// A place in line for the transaction that was given `ticket` with its first conflict.
    pub fn retry(&self, ticket: u64) -> Retry {
        let retry = self.db.retries.retry(ticket);
        self.db.rest.rouse();
        retry
    }

    /// A key that sorts after every key generated before, and that is never given out again.
    pub fn generate_key(&self) -> [u8; 20] {
        self.db.keys.next()
    }

    /// Names a codec's dictionary. It is stored with the first record that carries the name.
    pub fn offer_dictionary(&self, store: StoreId, content: &[u8]) -> u32 {
        self.db.context.dictionaries.offer(store, content)
    }

    /// The dictionary of that name, or for 0 the largest that the store has.
    pub fn dictionary(&self, store: StoreId, name: u32) -> Option<Bytes> {
        let dictionaries = &self.db.context.dictionaries;
        if name == 0 { dictionaries.largest(store) } else { dictionaries.find(store, name) }
    }

    /// Waits until every write queued so far survives power loss.
    pub fn flush(&self) -> Result<()> {
        self.on_writer(|db| if db.read_only { Ok(()) } else { Ok(db.engine.flush()?) })
    }

    /// Starts a dump of the latest state.
    pub fn export(&self) -> Result<Exporter> {
        self.read(|view| Ok(Exporter::new(self.keep(view))))
    }

    /// Starts to fill this database, which must be new, from a dump. It is unusable until that is done.
    pub fn import(&self) -> Result<Importer> {
        self.writable()?;
        Importer::new(self.db.clone())
    }

    /// Current figures.
    pub fn stats(&self) -> Result<Stats> {
        self.read(|view| Stats::of(&self.db, view, self.multi_process))
    }

    /// Checks everything, beside writers, and changes nothing.
    pub fn verify(&self) -> Result<Verification> {
        // Through a pin, so that a compaction knows to wait.
        self.begin(true)?.read(|view| Verification::of(&*self.db.engine, view))
    }

    /// Gives unused space back. Reads and writes go on while it waits up to `timeout` for open
    /// snapshots; they wait while it works.
    pub fn compact(&self, timeout: Duration) -> Result<Compaction> {
        self.writable()?;
        let before = self.db.engine.size_on_disk()?;
        let _training = self.db.context.trainer.turn();
        compression::rewrite_all(&self.db, self.lock_timeout)?;
        let started = Instant::now();
        let (mut pause, mut lock_deadline) = (FIRST_COMPACTION_PAUSE, Deadline::after(self.lock_timeout));
        loop {
            let attempt = self.on_writer(|db| {
                if db.kind.compacts_alone() && db.pins.stats().open > 0 {
                    return Err(EngineError::Busy.into());
                }
                Maintenance::finish(db)?;
                db.compact(COMPACTION_PATIENCE)
            });
            match attempt {
                Err(Error::Engine(EngineError::Busy)) if started.elapsed() < timeout => {
                    lock_deadline = Deadline::after(self.lock_timeout);
                }
                Err(error) if error.is_locked() && !lock_deadline.has_passed(Instant::now()) => {}
                done => {
                    return done
                        .and_then(|()| Ok(Compaction { before, after: self.db.engine.size_on_disk()? }));
                }
            }
            std::thread::sleep(pause);
            pause = LONGEST_COMPACTION_PAUSE.min(2 * pause);
        }
    }

    /// Waits for the writes that were accepted, and closes the database if this is its last handle.
    pub fn close(&self) -> Result<()> {
        let mut instance = self.instance.lock();
        let Some(instance) = instance.take() else { return Ok(()) };
        let flushed = match self.durability.map_or(Ok(()), |_| self.flush()) {
            // This handle's writes have all been answered by now; those that still wait are other handles'.
            Err(error) if error.is_locked() => self.db.engine.flush().map_err(Error::from),
            flushed => flushed,
        };
        instance.release().and(flushed)
    }

    fn writable(&self) -> Result<Durability> {
        self.durability.ok_or(Error::Engine(EngineError::ReadOnly))
    }

    /// Runs `work` on the writer's thread, after everything queued so far, and waits for it.
    fn on_writer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&DatabaseInner) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = mpsc::channel();
        let deadline = Deadline::after(self.lock_timeout);
        self.db.queue.task(deadline, move |db| drop(sender.send(catch_panic(|| work(db?)))))?;
        receiver.recv().unwrap_or(Err(Error::CLOSED)).map_err(Error::of_own_snapshot)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Whoever wants to hear of a failure calls `close` first.
        drop(self.close());
    }
}
