//! An engine in a directory, which refuses commits once its files have lost their names.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cairnkv_engine::btree::SHARED_HEADER;
use cairnkv_engine::disk::FileMonitor;
use cairnkv_engine::{Engine, Observer, Result, Sharing, Snapshot, WriteTransaction};
use parking_lot::RwLock;

use super::directory::{Directory, LOCK, MARKER, Marker, READERS_LOCK};
use super::engines;

pub struct Guarded {
    engine: Box<dyn Engine>,
    directory: Directory,
    marker: Marker,
    monitor: RwLock<FileMonitor>,
}

impl Guarded {
    pub fn new(engine: Box<dyn Engine>, directory: &Directory, marker: Marker) -> crate::Result<Self> {
        let mut held = engines::held_entries(marker.engine).to_vec();
        // Processes that used different files of these names would not see each other. A reader may have
        // found none, and a restore has no marker yet.
        for name in [LOCK, READERS_LOCK, SHARED_HEADER] {
            held.extend(directory.has(name)?.then_some(name));
        }
        let mut monitor = FileMonitor::new(directory.disk.clone(), &held)?;
        if directory.has(MARKER)? {
            monitor.require(MARKER);
        }
        Ok(Self { engine, directory: directory.clone(), marker, monitor: RwLock::new(monitor) })
    }
}

impl Engine for Guarded {
    fn sharing(&self) -> Sharing {
        self.engine.sharing()
    }

    fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.engine.snapshot()
    }

    fn revision(&self) -> u64 {
        self.engine.revision()
    }

    fn begin_write(&self) -> Result<Box<dyn WriteTransaction + '_>> {
        self.monitor.read().check()?;
        self.engine.begin_write()
    }

    fn begin_write_by(&self, deadline: Instant) -> Result<Box<dyn WriteTransaction + '_>> {
        self.monitor.read().check()?;
        self.engine.begin_write_by(deadline)
    }

    fn would_block(&self) -> bool {
        self.engine.would_block()
    }

    fn observe(&self, observer: Arc<dyn Observer>) {
        self.engine.observe(observer);
    }

    fn finish_creation(&self) -> Result<()> {
        let mut monitor = self.monitor.write();
        monitor.check()?;
        if !self.directory.has(MARKER)? {
            self.directory.write_marker(self.marker)?;
            monitor.require(MARKER);
        }
        Ok(())
    }

    fn after_commit(&self) {
        self.engine.after_commit();
    }

    fn flush(&self) -> Result<()> {
        self.engine.flush()
    }

    fn verify(&self) -> Result<Vec<String>> {
        let fault = self.monitor.read().fault()?;
        fault.map_or_else(|| self.engine.verify(), |fault| Ok(vec![fault.to_string()]))
    }

    fn compact(&self, timeout: Duration) -> Result<()> {
        self.monitor.read().check()?;
        self.engine.compact(timeout)
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.engine.size_on_disk()
    }

    fn close(&self) -> Result<()> {
        self.engine.close()
    }
}
