//! The databases, transactions and watchers that one port has open, under numbers that JavaScript chose.

use std::sync::Arc;

use cairnkv_core::{Database, Error, Result, Transaction, Watcher};
use hashbrown::HashMap;
use parking_lot::Mutex;

#[derive(Clone)]
pub enum Object {
    Database(Arc<Database>),
    Transaction(Arc<Mutex<Transaction>>),
    Watcher(Arc<Watcher>),
}

impl From<Transaction> for Object {
    fn from(transaction: Transaction) -> Self {
        Self::Transaction(Arc::new(Mutex::new(transaction)))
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

    pub fn remove(&self, handle: u32) -> Option<Object> {
        self.0.lock().as_mut()?.remove(&handle)
    }

    pub fn close_all(&self) {
        let objects = self.0.lock().take().unwrap_or_default();
        // The transactions go first, here, so that no snapshot outlives its engine.
        let databases: Vec<_> =
            objects.into_values().filter(|object| matches!(object, Object::Database(_))).collect();
        drop(databases);
    }
}
