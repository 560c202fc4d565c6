//! Keeps what a power cut would leave after each call that changes the disk, so that one run of a
//! workload yields a cut at every step of it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cairnkv_engine::disk::simulated::SimulatedDisk;
use cairnkv_engine::disk::{Access, Disk, File, LockMode, SharedMemory};
use fastrand::Rng;
use parking_lot::Mutex;

/// A way to break the disk's promises, which shows that a harness can fail.
#[derive(Clone, Copy, PartialEq)]
pub enum Lie {
    SkipsLogSyncs,
    SkipsTreeSyncs,
    HidesFailedWrites,
}

#[derive(Clone)]
pub struct Camera {
    pub disk: SimulatedDisk,
    lie: Option<Lie>,
    film: Arc<Mutex<Film>>,
}

struct Film {
    random: Rng,
    one_in: Option<u32>,
    cuts: Vec<SimulatedDisk>,
    cuts_made: usize,
}

impl Camera {
    /// Cuts after one change in `one_in`, or with `None` never.
    pub fn new(disk: SimulatedDisk, one_in: Option<u32>, random: &mut Rng) -> Self {
        let film = Film { random: random.fork(), one_in, cuts: Vec::new(), cuts_made: 0 };
        Self { disk, lie: None, film: Arc::new(Mutex::new(film)) }
    }

    pub fn lying(self, lie: Option<Lie>) -> Self {
        Self { lie, ..self }
    }

    pub fn take_cuts(&self) -> Vec<SimulatedDisk> {
        std::mem::take(&mut self.film.lock().cuts)
    }

    /// The number that the next cut will have, counted from 0.
    pub fn cuts_made(&self) -> usize {
        self.film.lock().cuts_made
    }

    /// Marks a moment at which the power may go.
    pub fn step(&self) {
        self.change(|| ());
    }

    fn change<T>(&self, call: impl FnOnce() -> T) -> T {
        let film = &mut *self.film.lock();
        let outcome = call();
        if film.one_in.is_some_and(|one_in| film.random.u32(..one_in) == 0) {
            film.cuts.push(self.disk.power_cut());
            film.cuts_made += 1;
        }
        outcome
    }
}

impl Disk for Camera {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let open = || self.disk.open(name, access);
        let file = if access == Access::Create { self.change(open) } else { open() }?;
        let skipping = if name.ends_with(".log") { Lie::SkipsLogSyncs } else { Lie::SkipsTreeSyncs };
        Ok(Arc::new(WatchedFile { file, camera: self.clone(), skips_syncs: self.lie == Some(skipping) }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|| self.disk.rename(from, to))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|| self.disk.sync())
    }
}

struct WatchedFile {
    file: Arc<dyn File>,
    camera: Camera,
    skips_syncs: bool,
}

impl File for WatchedFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.file.read(offset, out)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let outcome = self.camera.change(|| self.file.write(offset, data));
        if self.camera.lie == Some(Lie::HidesFailedWrites) { Ok(()) } else { outcome }
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.camera.change(|| self.file.resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.camera.change(|| if self.skips_syncs { Ok(()) } else { self.file.sync() })
    }

    fn try_lock(&self, range: Range<u64>, mode: LockMode) -> io::Result<bool> {
        self.file.try_lock(range, mode)
    }

    fn unlock(&self, range: Range<u64>) -> io::Result<()> {
        self.file.unlock(range)
    }

    fn is_locked(&self, range: Range<u64>) -> io::Result<bool> {
        self.file.is_locked(range)
    }

    fn shared_memory(&self) -> io::Result<SharedMemory> {
        self.file.shared_memory()
    }
}
