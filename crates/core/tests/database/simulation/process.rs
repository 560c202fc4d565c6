//! One process's hold on a disk, which can be killed at a chosen call.
//!
//! Its threads cannot be stopped, and they still reach the shared memory. So after the kill they get
//! no further with any file, and each lock vanishes once the thread that held it has left.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use cairnkv_engine::disk::{Access, Disk, File, LockMode, SharedMemory};

#[derive(Clone)]
pub struct Process {
    disk: Arc<dyn Disk>,
    /// Negative once it is dead.
    changes_left: Arc<AtomicI64>,
}

impl Process {
    /// It dies in its change of the disk or its locks number `last_change`, if it gets that far.
    pub fn new(disk: Arc<dyn Disk>, last_change: Option<u32>) -> Self {
        Self { disk, changes_left: Arc::new(last_change.map_or(i64::MAX, i64::from).into()) }
    }

    pub fn is_dead(&self) -> bool {
        self.changes_left.load(SeqCst) < 0
    }

    fn call<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if self.is_dead() { Err(io::Error::other("the process was killed")) } else { call() }
    }

    /// The change in which it dies is made, and nothing that should follow it.
    fn change<T>(&self, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let outcome = self.call(call);
        self.changes_left.fetch_sub(1, SeqCst);
        self.call(|| outcome)
    }
}

impl Disk for Process {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let file = self.call(|| self.disk.open(name, access))?;
        Ok(Arc::new(MortalFile { file, process: self.clone(), is_log: name.ends_with(".log") }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|| self.disk.rename(from, to))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|| self.disk.sync())
    }
}

struct MortalFile {
    file: Arc<dyn File>,
    process: Process,
    is_log: bool,
}

impl File for MortalFile {
    fn size(&self) -> io::Result<u64> {
        self.process.call(|| self.file.size())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.process.call(|| self.file.read(offset, out))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.process.change(|| self.file.write(offset, data))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.process.change(|| self.file.resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.process.change(|| self.file.sync());
        // The engine would tell the others of an error, which a dead process cannot do.
        if self.is_log && self.process.is_dead() && !std::thread::panicking() {
            std::panic::resume_unwind(Box::new("the process was killed"));
        }
        outcome
    }

    fn try_lock(&self, range: Range<u64>, mode: LockMode) -> io::Result<bool> {
        self.process.call(|| self.file.try_lock(range, mode))
    }

    /// A death here lies between an append and its sync.
    fn unlock(&self, range: Range<u64>) -> io::Result<()> {
        self.process.changes_left.fetch_sub(1, SeqCst);
        self.file.unlock(range)
    }

    fn is_locked(&self, range: Range<u64>) -> io::Result<bool> {
        self.process.call(|| self.file.is_locked(range))
    }

    fn shared_memory(&self) -> io::Result<SharedMemory> {
        self.process.call(|| self.file.shared_memory())
    }
}
