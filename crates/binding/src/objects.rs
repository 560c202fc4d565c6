//! What one port has open, under numbers that JavaScript chose.

use std::sync::{Arc, OnceLock};

use cairnkv_core::{Database, Error, Exporter, Importer, Result, Retry, Transaction, Watcher};
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::protocol::{kind, mode};
use crate::read_ahead::ReadAhead;
use crate::serial_queue::SerialQueue;

#[derive(Clone)]
pub enum Object {
    Database(Arc<Database>),
    Transaction(Arc<TransactionSlot>),
    /// A transaction as its open savepoint of this depth uses it.
    Savepoint(Arc<TransactionSlot>, u32),
    Retry(Arc<Retry>),
    Watcher(Arc<Watcher>),
    Exporter(Arc<Mutex<Exporter>>),
    Importer(Arc<Mutex<Importer>>),
}

impl Object {
    /// A read-ahead shares its transaction's slot, and must not keep the snapshot alive. This waits for a
    /// running read-ahead, which takes no longer than its batch would have taken on this thread.
    fn end_reading(&self) {
        if let Self::Transaction(slot) = self
            && !slot.is_remote
        {
            slot.fail(Error::TransactionFinished);
        }
    }

    #[inline]
    pub fn is_remote(&self) -> bool {
        match self {
            Self::Database(database) => database.is_remote(),
            Self::Transaction(slot) => slot.is_remote,
            _ => false,
        }
    }
}

/// A transaction, or why there is none.
pub struct TransactionSlot {
    transaction: Mutex<Result<Transaction>>,
    /// Keeps the transaction's requests in order, once one of them has run in the background.
    queue: OnceLock<Arc<SerialQueue>>,
    is_remote: bool,
    /// Locked only under `transaction`.
    pub ahead: Mutex<ReadAhead>,
}

impl TransactionSlot {
    fn new(transaction: Result<Transaction>, queue: Option<Arc<SerialQueue>>) -> Self {
        Self {
            transaction: Mutex::new(transaction),
            is_remote: queue.is_some(),
            queue: queue.map(OnceLock::from).unwrap_or_default(),
            ahead: Mutex::default(),
        }
    }

    /// For a local transaction that `begin` makes on another thread.
    pub fn begun_by(begin: impl FnOnce() -> Result<Transaction> + Send + 'static) -> Arc<Self> {
        let queue = Arc::<SerialQueue>::default();
        let slot = Arc::new(Self {
            queue: queue.clone().into(),
            ..Self::new(Err(Error::TransactionFinished), None)
        });
        let filled = slot.clone();
        queue.push(Box::new(move || {
            let begun = begin();
            *filled.transaction.lock() = begun;
            true
        }));
        slot
    }

    /// For a remote transaction that has yet to begin, as a fork of `parent` if there is one.
    pub fn reserved(parent: Option<&Self>) -> Self {
        let queue = parent.map(Self::queue).unwrap_or_default();
        Self::new(Err(Error::TransactionFinished), Some(queue))
    }

    pub fn queue(&self) -> Arc<SerialQueue> {
        self.queue.get_or_init(Arc::default).clone()
    }

    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        work(self.transaction.lock().as_mut().map_err(|error| error.clone())?)
    }

    /// Has another thread fetch the answer to a scan request that is about to come.
    pub fn read_ahead(self: Arc<Self>, request: &[u8]) -> Result<()> {
        self.with(|transaction| {
            if transaction.is_snapshot() {
                self.ahead.lock().schedule(request);
                let slot = self.clone();
                let fetch = move || {
                    slot.with(|snapshot| {
                        slot.ahead.lock().fetch(snapshot);
                        Ok(())
                    })
                };
                blocking::unblock(fetch).detach();
            }
            Ok(())
        })
    }

    /// Ends it, so that every later request reports `error`.
    pub fn fail(&self, error: Error) {
        *self.transaction.lock() = Err(error);
    }

    /// Whether a request has neither earlier ones, nor the network, nor a long preview to wait for. On a local
    /// engine, one that cannot be answered later waits here for the earlier ones.
    #[inline]
    pub fn can_run_here(&self, request: u8, mode: u8, body: &[u8]) -> bool {
        let is_idle = || self.queue.get().is_none_or(|queue| queue.is_idle());
        if !self.is_remote {
            let holds =
                |test: &dyn Fn(&Transaction) -> bool| self.transaction.lock().as_ref().is_ok_and(test);
            // A put is never deferred, because its caller must learn at once that it is stale.
            if request == kind::WRITE && is_idle() {
                return !holds(&|transaction| transaction.are_long_deletes(body));
            }
            // A fork needs a slot at once, and a local one has no reserved slots.
            if mode == mode::HERE || request == kind::BEGIN {
                self.queue.get().into_iter().for_each(SerialQueue::wait_until_idle);
                return true;
            }
            return is_idle() && !(mode == mode::HERE_IF_QUICK && holds(&Transaction::has_long_preview_due));
        }
        let reads_nothing = || match request {
            kind::COMMIT | kind::RELEASE => true,
            kind::WRITE => self.with(|transaction| Ok(transaction.is_blind(body))).unwrap_or(true),
            _ => false,
        };
        is_idle() && reads_nothing()
    }
}

/// `None` once the port is gone.
pub struct Objects(Mutex<Option<HashMap<u32, Object>>>);

impl Default for Objects {
    fn default() -> Self {
        Self(Mutex::new(Some(HashMap::new())))
    }
}

impl Objects {
    #[inline]
    pub fn get(&self, handle: u32) -> Result<Object> {
        self.0.lock().as_ref().and_then(|objects| objects.get(&handle).cloned()).ok_or(Error::CLOSED)
    }

    /// An object that arrives after the port has gone is dropped, which closes it.
    pub fn insert(&self, handle: u32, object: Object) {
        let unwanted = match &mut *self.0.lock() {
            Some(objects) => objects.insert(handle, object),
            None => Some(object),
        };
        drop(unwanted);
    }

    /// Fills the slot that `dispatch` reserved for this handle, or else makes a new one.
    #[inline]
    pub fn insert_transaction(&self, handle: u32, transaction: Transaction) {
        let is_remote = transaction.is_remote();
        match is_remote.then(|| self.get(handle)) {
            Some(Ok(Object::Transaction(reserved))) => *reserved.transaction.lock() = Ok(transaction),
            _ => {
                let slot = TransactionSlot::new(Ok(transaction), is_remote.then(Arc::default));
                self.insert(handle, Object::Transaction(Arc::new(slot)));
            }
        }
    }

    pub fn remove(&self, handle: u32) -> Option<Object> {
        self.0.lock().as_mut()?.remove(&handle)
    }

    /// Drops the object that has this handle.
    pub fn release(&self, handle: u32) {
        self.remove(handle).iter().for_each(Object::end_reading);
    }

    pub fn close_all(&self) {
        let objects = self.0.lock().take().unwrap_or_default();
        objects.values().for_each(Object::end_reading);
        // The transactions go first, here, so that no snapshot outlives its engine.
        let databases: Vec<_> =
            objects.into_values().filter(|object| matches!(object, Object::Database(_))).collect();
        drop(databases);
    }
}
