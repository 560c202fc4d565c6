//! Opening and closing. A process has one [`Instance`] for each directory, however many handles,
//! threads and paths lead to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use cairnkv_engine::Engine;
use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::OsDisk;
use cairnkv_engine::memory::Memory;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::directory::{Directory, Lock};
use crate::shared::Shared;
use crate::{Error, Result, limits, writer};

const LOCK_POLL: Duration = Duration::from_millis(5);

/// The engines that [`Options::engine`] can name. [`open_engine`] says how each is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum EngineKind {
    /// redb behind a redo log.
    Btree,
    /// Nothing on disk.
    Memory,
}

/// How to open a database. Durations are in milliseconds.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Options {
    /// The directory. `None` for an engine that needs none.
    pub path: Option<PathBuf>,
    /// By default the directory's own, or `Btree` for a new one.
    pub engine: Option<EngineKind>,
    /// Whether this handle's writes are acknowledged before they are synced.
    pub relaxed: bool,
    /// Whether this handle refuses writes.
    pub read_only: bool,
    /// How long to wait for another process to let go.
    pub lock_timeout: u64,
    /// How long an unused scan or transaction keeps its snapshot.
    pub idle_timeout: u64,
    /// The budget for the engine's cache and the record cache together. The first handle sets it.
    pub cache_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            path: None,
            engine: None,
            relaxed: false,
            read_only: false,
            lock_timeout: 5000,
            idle_timeout: limits::IDLE_TIMEOUT_MS as u64,
            cache_bytes: 256 << 20,
        }
    }
}

impl Options {
    fn record_cache_bytes(&self) -> usize {
        self.cache_bytes / 2
    }

    fn engine_cache_bytes(&self) -> usize {
        self.cache_bytes - self.record_cache_bytes()
    }
}

fn open_engine(kind: EngineKind, path: &Path, create: bool, options: &Options) -> Result<Box<dyn Engine>> {
    let (cache_bytes, read_only) = (options.engine_cache_bytes(), options.read_only);
    Ok(match kind {
        EngineKind::Memory => Box::new(Memory::new()?),
        EngineKind::Btree => {
            let options = btree::Options { cache_bytes, read_only, create, ..btree::Options::default() };
            Box::new(Btree::open(Arc::new(OsDisk::new(path)), options)?)
        }
    })
}

/// The instances that hold a directory's lock. One leaves the list before it starts to close, so
/// an `open` that comes meanwhile waits for the lock as it would for another process.
static OPEN: Mutex<Vec<Arc<Instance>>> = Mutex::new(Vec::new());

pub struct Instance {
    pub shared: Arc<Shared>,
    running: Mutex<Option<Running>>,
}

struct Running {
    handles: usize,
    writer: JoinHandle<()>,
    lock: Option<Lock>,
}

pub fn open(options: &Options) -> Result<Arc<Instance>> {
    let Some(path) = &options.path else {
        let kind = options.engine.unwrap_or(EngineKind::Memory);
        return Instance::start(open_engine(kind, Path::new(""), true, options)?, kind, options, None);
    };
    let (directory, started) = (Directory::at(path)?, Instant::now());
    loop {
        if directory.inspect()?.is_none() {
            if options.read_only {
                return Err(Error::NoDatabase { path: directory.path });
            }
            directory.create()?;
        }
        let Some(mut lock) = directory.lock_file(options.read_only)? else {
            return start_in(&directory, options, None);
        };
        if let Some(instance) = join(&lock, options) {
            return Ok(instance);
        }
        if directory.try_lock(&mut lock, options.read_only)? {
            return start_in(&directory, options, Some(lock));
        }
        if started.elapsed() >= Duration::from_millis(options.lock_timeout) {
            return Err(
                directory.locked("close it there first, since without multiProcess it has one writer")
            );
        }
        thread::sleep(LOCK_POLL);
    }
}

/// Adds a handle to the instance that holds `lock`, if this process has one that can serve it.
fn join(lock: &Lock, options: &Options) -> Option<Arc<Instance>> {
    let open = OPEN.lock();
    let mut usable = open.iter().filter(|instance| options.read_only || !instance.shared.read_only);
    usable.find_map(|instance| {
        let mut running = instance.running.lock();
        let running = running.as_mut()?;
        (running.lock.as_ref()?.identity == lock.identity).then(|| {
            running.handles += 1;
            instance.clone()
        })
    })
}

fn start_in(directory: &Directory, options: &Options, lock: Option<Lock>) -> Result<Arc<Instance>> {
    // Only now, under the lock, can nobody else be making or removing the marker.
    let marker = directory.inspect()?;
    let kind = marker.map(|marker| marker.engine).or(options.engine).unwrap_or(EngineKind::Btree);
    let engine = open_engine(kind, &directory.path, marker.is_none() && !options.read_only, options)?;
    if marker.is_none() && !options.read_only {
        directory.write_marker(kind)?;
    }
    Instance::start(engine, kind, options, lock)
}

impl Instance {
    pub fn start(
        engine: Box<dyn Engine>,
        kind: EngineKind,
        options: &Options,
        lock: Option<Lock>,
    ) -> Result<Arc<Self>> {
        let shared = Arc::new(Shared::new(engine, kind, options.read_only, options.record_cache_bytes()));
        // A damaged catalog is reported by `open`, not by whichever call comes first.
        shared.latest()?;
        let listed = lock.is_some();
        let running = Running { handles: 1, writer: writer::spawn(shared.clone())?, lock };
        let instance = Arc::new(Self { shared, running: Mutex::new(Some(running)) });
        if listed {
            OPEN.lock().push(instance.clone());
        }
        Ok(instance)
    }

    /// Gives up one handle, and closes the database with the last.
    pub fn release(self: Arc<Self>) -> Result<()> {
        let mut open = OPEN.lock();
        let last = self.running.lock().take_if(|running| {
            running.handles -= 1;
            running.handles == 0
        });
        let Some(running) = last else { return Ok(()) };
        open.retain(|instance| !Arc::ptr_eq(instance, &self));
        drop(open);

        self.shared.queue.close();
        let joined = running.writer.join().map_err(|_| Error::Internal("the writer panicked".into()));
        self.shared.release_latest();
        let closed = self.shared.engine.close();
        drop(running.lock);
        joined.and(closed.map_err(Error::from))
    }
}

/// Removes the closed database at `path`, and nothing that is not part of it.
pub fn destroy(path: &Path) -> Result<()> {
    let directory = Directory::at(path)?;
    match directory.inspect() {
        // A damaged marker is still ours.
        Err(error) if !error.is_corruption() => return Err(error),
        _ if !directory.path.exists() => return Ok(()),
        _ => {}
    }
    let Some(mut lock) = directory.lock_file(false)? else { return Ok(()) };
    if !directory.try_lock(&mut lock, false)? {
        return Err(directory.locked("close it before you destroy it"));
    }
    directory.remove(lock)
}
