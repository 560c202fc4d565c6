//! An engine in a directory, which refuses commits once its files have lost their names.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_engine::disk::Watch;
use cairnkv_engine::{Batch, Durability, Engine, Result, Sharing, Snapshot};
use parking_lot::RwLock;

use super::directory::{Directory, LOCK, MARKER, Marker};
use super::engines;

pub struct Guarded {
    engine: Box<dyn Engine>,
    directory: Directory,
    marker: Marker,
    watch: RwLock<Watch>,
}

impl Guarded {
    pub fn new(engine: Box<dyn Engine>, directory: &Directory, marker: Marker) -> crate::Result<Self> {
        let mut held = engines::held_entries(marker.engine).to_vec();
        // A reader may have found no lock file, and a restore has no marker yet.
        held.extend(directory.has(LOCK)?.then_some(LOCK));
        let mut watch = Watch::new(directory.disk.clone(), &held)?;
        if directory.has(MARKER)? {
            watch.require(MARKER);
        }
        Ok(Self { engine, directory: directory.clone(), marker, watch: RwLock::new(watch) })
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

    fn commit(
        &self,
        durability: Durability,
        prepare: &mut dyn FnMut(Arc<dyn Snapshot>) -> Batch,
    ) -> Result<()> {
        self.watch.read().check()?;
        self.engine.commit(durability, prepare)
    }

    fn finish_creation(&self) -> Result<()> {
        let mut watch = self.watch.write();
        watch.check()?;
        if !self.directory.has(MARKER)? {
            self.directory.write_marker(self.marker)?;
            watch.require(MARKER);
        }
        Ok(())
    }

    fn tidy(&self) {
        self.engine.tidy();
    }

    fn flush(&self) -> Result<()> {
        self.engine.flush()
    }

    fn verify(&self) -> Result<Vec<String>> {
        let fault = self.watch.read().fault()?;
        fault.map_or_else(|| self.engine.verify(), |fault| Ok(vec![fault.to_string()]))
    }

    fn compact(&self, patience: Duration) -> Result<()> {
        self.watch.read().check()?;
        self.engine.compact(patience)
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.engine.size_on_disk()
    }

    fn close(&self) -> Result<()> {
        self.engine.close()
    }
}
