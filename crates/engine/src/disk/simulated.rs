//! A disk in memory that is as unkind as [`File`] and [`Disk`] allow.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Access, Disk, File, LockMode, SharedMemory};

const SECTOR_BYTES: usize = 512;

static LAST_HANDLE: AtomicU64 = AtomicU64::new(0);

/// A call that can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// [`Disk::open`].
    Open,
    /// [`Disk::rename`].
    Rename,
    /// [`File::read`] or [`File::size`].
    Read,
    /// [`File::write`]. A failed one stores a random prefix.
    Write,
    /// [`File::resize`].
    Resize,
    /// [`File::sync`], or [`Disk::sync`] under the name `"."`. A failed sync of a file stores some
    /// of the waiting writes; the rest stay readable but never become durable.
    Sync,
}

type Fault = Box<dyn FnMut(Operation, &str) -> Option<io::ErrorKind> + Send>;

/// A directory in memory. Clones share it.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<Device>>);

struct Device {
    random: Rng,
    fault: Option<Fault>,
    files: Vec<Content>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
}

#[derive(Default)]
struct Content {
    visible: Vec<u8>,
    durable: Vec<u8>,
    waiting: Vec<UnsyncedOp>,
    failed_syncs: u64,
    /// Each lock with the handle that holds it.
    locks: Vec<(u64, Range<u64>, LockMode)>,
    memory: Option<SharedMemory>,
}

enum UnsyncedOp {
    Write(usize, Vec<u8>),
    Resize(usize),
}

fn put(bytes: &mut Vec<u8>, offset: usize, data: &[u8]) {
    let end = offset + data.len();
    bytes.resize(bytes.len().max(end), 0);
    bytes[offset..end].copy_from_slice(data);
}

impl UnsyncedOp {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write(offset, data) => put(bytes, *offset, data),
            Self::Resize(size) => bytes.resize(*size, 0),
        }
    }

    /// Lands whole, not at all, or in pieces of up to a sector.
    fn apply_by_chance(&self, bytes: &mut Vec<u8>, random: &mut Rng) {
        match (self, random.u8(..3)) {
            (_, 0) => self.apply(bytes),
            (Self::Write(offset, data), 1) => {
                for (index, sector) in data.chunks(SECTOR_BYTES).enumerate() {
                    let kept = [0, sector.len(), random.usize(..sector.len())][random.usize(..3)];
                    put(bytes, offset + index * SECTOR_BYTES, &sector[..kept]);
                }
            }
            _ => {}
        }
    }
}

impl Content {
    fn change(&mut self, change: UnsyncedOp) {
        change.apply(&mut self.visible);
        self.waiting.push(change);
    }

    fn after_power_cut(&self, random: &mut Rng) -> Vec<u8> {
        let mut bytes = self.durable.clone();
        self.waiting.iter().for_each(|change| change.apply_by_chance(&mut bytes, random));
        bytes
    }
}

impl Device {
    fn attempt(&mut self, operation: Operation, name: &str) -> io::Result<()> {
        self.fault.as_mut().and_then(|fault| fault(operation, name)).map_or(Ok(()), |kind| Err(kind.into()))
    }
}

impl SimulatedDisk {
    /// An empty disk whose every chance follows from `seed`.
    pub fn new(seed: u64) -> Self {
        Self::with_files(seed, BTreeMap::new())
    }

    /// A disk that durably holds `contents`.
    pub fn with_files(seed: u64, contents: BTreeMap<String, Vec<u8>>) -> Self {
        let names: BTreeMap<_, _> = contents.keys().cloned().zip(0..).collect();
        let files = contents
            .into_values()
            .map(|bytes| Content { visible: bytes.clone(), durable: bytes, ..Content::default() })
            .collect();
        let random = Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(Device { random, fault: None, files, durable_names: names.clone(), names })))
    }

    /// A copy of every file as a reader sees it, which is also what a killed process leaves.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let device = self.0.lock();
        device.names.iter().map(|(name, &id)| (name.clone(), device.files[id].visible.clone())).collect()
    }

    /// Asks `fault` before each call, with the file's name, whether and how that call fails.
    /// It must not use this disk.
    pub fn fail(&self, fault: impl FnMut(Operation, &str) -> Option<io::ErrorKind> + Send + 'static) {
        self.0.lock().fault = Some(Box::new(fault));
    }

    /// Lets every call succeed again.
    pub fn heal(&self) {
        self.0.lock().fault = None;
    }

    /// A new disk holding what this one would after losing power now: all that was synced, and
    /// random parts of the rest. This disk goes on unharmed.
    pub fn power_cut(&self) -> Self {
        let device = &mut *self.0.lock();
        let mut random = device.random.fork();
        let names = if random.bool() { &device.names } else { &device.durable_names };
        let contents = names
            .iter()
            .map(|(name, &id)| (name.clone(), device.files[id].after_power_cut(&mut random)))
            .collect();
        Self::with_files(random.u64(..), contents)
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let device = &mut *self.0.lock();
        device.attempt(Operation::Open, name)?;
        if access == Access::Create && !device.names.contains_key(name) {
            device.names.insert(name.to_owned(), device.files.len());
            device.files.push(Content::default());
        }
        let id = *device.names.get(name).ok_or(io::ErrorKind::NotFound)?;
        let (handle, failures_seen) =
            (LAST_HANDLE.fetch_add(1, Relaxed), device.files[id].failed_syncs.into());
        Ok(Arc::new(SimulatedFile {
            disk: self.clone(),
            name: name.to_owned(),
            id,
            access,
            handle,
            failures_seen,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut device = self.0.lock();
        device.attempt(Operation::Rename, from)?;
        let id = device.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        device.names.insert(to.to_owned(), id);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut device = self.0.lock();
        device.attempt(Operation::Sync, ".")?;
        device.durable_names = device.names.clone();
        Ok(())
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    name: String,
    id: usize,
    access: Access,
    handle: u64,
    failures_seen: AtomicU64,
}

impl Drop for SimulatedFile {
    fn drop(&mut self) {
        self.disk.0.lock().files[self.id].locks.retain(|(holder, ..)| *holder != self.handle);
    }
}

impl SimulatedFile {
    fn is_blocked(&self, content: &Content, range: &Range<u64>, mode: LockMode) -> bool {
        content.locks.iter().any(|(holder, held, held_mode)| {
            *holder != self.handle
                && held.start < range.end
                && range.start < held.end
                && (mode, *held_mode) != (LockMode::Shared, LockMode::Shared)
        })
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.access == Access::Read { Err(io::ErrorKind::PermissionDenied.into()) } else { Ok(()) }
    }
}

impl File for SimulatedFile {
    fn size(&self) -> io::Result<u64> {
        let mut device = self.disk.0.lock();
        device.attempt(Operation::Read, &self.name)?;
        Ok(device.files[self.id].visible.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let mut device = self.disk.0.lock();
        device.attempt(Operation::Read, &self.name)?;
        let rest = device.files[self.id].visible.get(offset as usize..);
        out.copy_from_slice(rest.and_then(|rest| rest.get(..out.len())).ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_writable()?;
        let mut device = self.disk.0.lock();
        let outcome = device.attempt(Operation::Write, &self.name);
        let stored = if outcome.is_ok() { data.len() } else { device.random.usize(..data.len().max(1)) };
        if stored > 0 {
            device.files[self.id].change(UnsyncedOp::Write(offset as usize, data[..stored].to_vec()));
        }
        outcome
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let mut device = self.disk.0.lock();
        device.attempt(Operation::Resize, &self.name)?;
        device.files[self.id].change(UnsyncedOp::Resize(size as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let device = &mut *self.disk.0.lock();
        let outcome = device.attempt(Operation::Sync, &self.name);
        let content = &mut device.files[self.id];
        for change in content.waiting.drain(..) {
            match outcome {
                Ok(()) => change.apply(&mut content.durable),
                Err(_) => change.apply_by_chance(&mut content.durable, &mut device.random),
            }
        }
        if outcome.is_ok() {
            content.durable.resize(content.visible.len(), 0);
        }
        content.failed_syncs += u64::from(outcome.is_err());
        let is_news = self.failures_seen.swap(content.failed_syncs, Relaxed) != content.failed_syncs;
        outcome.and(if is_news { Err(io::Error::other("an earlier write was lost")) } else { Ok(()) })
    }

    fn try_lock(&self, range: Range<u64>, mode: LockMode) -> io::Result<bool> {
        let content = &mut self.disk.0.lock().files[self.id];
        let is_free = !self.is_blocked(content, &range, mode);
        content.locks.extend(is_free.then_some((self.handle, range, mode)));
        Ok(is_free)
    }

    fn unlock(&self, range: Range<u64>) -> io::Result<()> {
        self.disk.0.lock().files[self.id]
            .locks
            .retain(|(holder, held, _)| (*holder, held) != (self.handle, &range));
        Ok(())
    }

    fn is_locked(&self, range: Range<u64>) -> io::Result<bool> {
        Ok(self.is_blocked(&self.disk.0.lock().files[self.id], &range, LockMode::Exclusive))
    }

    /// It starts as noise, since after a power cut a real one may hold anything.
    fn shared_memory(&self) -> io::Result<SharedMemory> {
        let Device { files, random, .. } = &mut *self.disk.0.lock();
        let noise = || {
            let memory = SharedMemory::private();
            memory.words().iter().for_each(|word| word.store(random.u64(..), Relaxed));
            memory
        };
        Ok(files[self.id].memory.get_or_insert_with(noise).clone())
    }
}
