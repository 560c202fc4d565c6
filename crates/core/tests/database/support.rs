use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use cairnkv_core::*;
use cairnkv_engine::memory::Memory;
use cairnkv_engine::{Batch, Engine, Snapshot, Visitor, WriteTransaction};

use crate::encode::encode_op;

struct Channel(mpsc::Sender<Result<f64>>);

impl ReplySink for Channel {
    fn deliver(&self, _: u32, answer: Result<f64>) {
        drop(self.0.send(answer));
    }

    fn hand_back(&self, id: u32, _: &[u8]) {
        self.deliver(id, Err(Error::Stale(None)));
    }

    fn wake(&self) {}
}

pub fn reply() -> (Reply, mpsc::Receiver<Result<f64>>) {
    let (sender, receiver) = mpsc::channel();
    (Reply { sink: Arc::new(Channel(sender)), id: 0 }, receiver)
}

pub fn encode(ops: &[Op<'_>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    ops.iter().for_each(|op| encode_op(op, &mut bytes));
    bytes
}

pub fn send(database: &Database, ops: &[Op<'_>]) -> mpsc::Receiver<Result<f64>> {
    send_encoded(database, &encode(ops))
}

pub fn send_encoded(database: &Database, ops: &[u8]) -> mpsc::Receiver<Result<f64>> {
    let (reply, answer) = reply();
    database.write(ops, reply).unwrap();
    answer
}

pub fn write_encoded(database: &Database, ops: &[u8]) -> Result<f64> {
    send_encoded(database, ops).recv().unwrap()
}

pub fn write(database: &Database, ops: &[Op<'_>]) -> Result<f64> {
    send(database, ops).recv().unwrap()
}

pub fn create(database: &Database, name: &str) -> StoreId {
    let definition = Definition { name: name.into(), codec: "bytes".into(), ..Definition::default() };
    let id = definition.id();
    write(database, &[Op::Create { definition, presence: Presence::Any }]).unwrap();
    id
}

pub fn put<'a>(store: StoreId, key: &'a [u8], value: &'a [u8]) -> Op<'a> {
    Op::Put(store, Put { key, value, ..Put::default() })
}

pub fn get(database: &Database, store: StoreId, key: &[u8]) -> Result<Option<Vec<u8>>> {
    database.read(|view| view.get(store, key, |record| record.value.to_vec()))
}

/// A memory engine that the test can reach behind the database's back.
#[derive(Clone)]
pub struct Exposed {
    memory: Arc<Memory>,
    /// How many rows scans have visited.
    pub scanned: Arc<AtomicUsize>,
}

struct Counting(Arc<dyn Snapshot>, Arc<AtomicUsize>);

impl Snapshot for Counting {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> cairnkv_engine::Result<()> {
        self.0.get(key, found)
    }

    fn scan(
        &self,
        span: Span<'_>,
        direction: Direction,
        visit: &mut Visitor<'_>,
    ) -> cairnkv_engine::Result<()> {
        self.0.scan(span, direction, &mut |key, value| {
            self.1.fetch_add(1, Relaxed);
            visit(key, value)
        })
    }
}

struct CountingWrite<'a>(Box<dyn WriteTransaction + 'a>, Arc<AtomicUsize>);

impl WriteTransaction for CountingWrite<'_> {
    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(Counting(self.0.snapshot(), self.1.clone()))
    }

    fn commit(self: Box<Self>, batch: Batch, durability: Durability) -> cairnkv_engine::Result<()> {
        self.0.commit(batch, durability)
    }
}

impl Exposed {
    pub fn database() -> (Database, Self) {
        let engine = Self { memory: Arc::new(Memory::new().unwrap()), scanned: Arc::default() };
        let options = Options { cache_bytes: 0, ..Options::default() };
        (Database::with_engine(Box::new(engine.clone()), &options).unwrap(), engine)
    }

    pub fn rows(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut rows = Vec::new();
        let mut keep = |key: &[u8], value: &[u8]| {
            rows.push((key.to_vec(), value.to_vec()));
            ControlFlow::Continue(())
        };
        self.snapshot()
            .unwrap()
            .scan(Span { start: &[], end: &[0xff] }, Direction::Forward, &mut keep)
            .unwrap();
        rows
    }

    pub fn set(&self, key: &[u8], value: Option<&[u8]>) {
        self.begin_write()
            .unwrap()
            .commit(Batch::from([(key.into(), value.map(Into::into))]), Durability::Full)
            .unwrap();
    }
}

impl Engine for Exposed {
    fn snapshot(&self) -> cairnkv_engine::Result<Arc<dyn Snapshot>> {
        Ok(Arc::new(Counting(self.memory.snapshot()?, self.scanned.clone())))
    }

    fn revision(&self) -> u64 {
        self.memory.revision()
    }

    fn begin_write(&self) -> cairnkv_engine::Result<Box<dyn WriteTransaction + '_>> {
        Ok(Box::new(CountingWrite(self.memory.begin_write()?, self.scanned.clone())))
    }

    fn flush(&self) -> cairnkv_engine::Result<()> {
        self.memory.flush()
    }

    fn verify(&self) -> cairnkv_engine::Result<Vec<String>> {
        self.memory.verify()
    }

    fn compact(&self, patience: Duration) -> cairnkv_engine::Result<()> {
        self.memory.compact(patience)
    }

    fn size_on_disk(&self) -> cairnkv_engine::Result<u64> {
        self.memory.size_on_disk()
    }

    fn close(&self) -> cairnkv_engine::Result<()> {
        self.memory.close()
    }
}
