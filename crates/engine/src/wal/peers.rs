//! The other processes on a database: the header that all of them map, and the locks that they take turns by.
//!
//! The locks are the operating system's, so a killed process loses them and a stopped one keeps them. They
//! lie on the first log, which unlike the header's file cannot be replaced while the database is open.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Options;
use super::files::SHARED_HEADER;
use super::header::{Event, SharedHeader};
use super::log::{FORMAT, Log};
use crate::disk::{Access, Disk, File, LockMode, SHARED_BYTES, SharedMemory};
use crate::{Error, Result};

/// A killed process wakes nobody, so whoever waits for another looks again this often.
pub(super) const POLL: Duration = Duration::from_millis(2);
/// Followers hear of a writer at least this shortly before each of its commits.
pub(super) const WARNING_INTERVAL: Duration = Duration::from_millis(250);
/// Far beyond any data, since on Windows a lock also keeps reads out.
const FIRST_LOCK_BYTE: u64 = 1 << 61;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lock {
    /// Held by a writer while it finds out whether it is the first, and if so recovers the logs.
    Opening,
    /// Shared by the writers. While anyone holds it, the header can be trusted.
    Live,
    /// The right to append to the log.
    Write,
    /// The right to write the tree.
    Checkpoint,
}

impl Lock {
    fn range(self) -> Range<u64> {
        FIRST_LOCK_BYTE + self as u64..FIRST_LOCK_BYTE + self as u64 + 1
    }
}

pub(crate) struct Peers {
    log: Arc<Log>,
    /// Unset while there is no header file, or no way to share it.
    shared: OnceLock<SharedHeader>,
    private: SharedHeader,
    /// Set for a reader that has yet to find the header file, which any writer would make.
    awaited_on: Mutex<Option<Arc<dyn Disk>>>,
    last_warning: Mutex<Option<Instant>>,
    has_locks: bool,
    has_other_writers: bool,
}

/// Releases its lock when dropped.
pub(crate) struct LockGuard<'a> {
    peers: &'a Peers,
    /// `None` where nobody else could want it.
    lock: Option<Lock>,
}

impl Peers {
    /// Without a `disk`, or on one that has no locks or shared memory, no other process can follow the log.
    pub fn new(disk: Option<Arc<dyn Disk>>, log: Arc<Log>, options: &Options) -> Result<Self> {
        let probe = || log.file().is_locked(Lock::Live.range());
        let disk = disk.filter(|_| !probe().is_err_and(|error| error.kind() == ErrorKind::Unsupported));
        let peers = Self {
            log,
            shared: OnceLock::new(),
            private: SharedHeader(SharedMemory::private()),
            awaited_on: Mutex::default(),
            last_warning: Mutex::default(),
            has_locks: disk.is_some(),
            has_other_writers: disk.is_some() && (options.multi_process || options.read_only),
        };
        match disk {
            Some(disk) if options.read_only => peers.attach_reader(disk)?,
            Some(disk) => peers.attach_writer(&*disk, options)?,
            None => {}
        }
        if options.multi_process && !options.read_only && peers.shared.get().is_none() {
            return Err(Error::InvalidOption(
                "this file system cannot lock or map parts of a file; move the database, or set multiProcess: false".into(),
            ));
        }
        Ok(peers)
    }

    fn attach_writer(&self, disk: &dyn Disk, options: &Options) -> Result<()> {
        // Writing the bytes allocates them, so that a full disk is an error here and not a signal later.
        // The lock keeps that from wiping a header that another writer has made meanwhile.
        let opening = self.lock(Lock::Opening, options.deadline())?;
        let _opening = opening.ok_or(Error::Locked("been opening the database"))?;
        let is_whole = |file: &dyn File| file.size().map(|size| size >= SHARED_BYTES as u64);
        let made = disk.open(SHARED_HEADER, Access::Create).and_then(|file| {
            if !is_whole(&*file)? {
                file.write(0, &[0; SHARED_BYTES])?;
            }
            self.map(&*file)
        });
        let Err(error) = made else { return Ok(()) };
        // A disk that takes no writes must not keep a lone writer from reading. Readers, who find no header
        // either, are refused beside it.
        let has_header = || match disk.open(SHARED_HEADER, Access::Read) {
            Ok(file) => is_whole(&*file).unwrap_or(true),
            Err(error) => error.kind() != ErrorKind::NotFound,
        };
        let can_go_on = error.kind() == ErrorKind::Unsupported || !options.multi_process && !has_header();
        if can_go_on { Ok(()) } else { Err(error.into()) }
    }

    fn attach_reader(&self, disk: Arc<dyn Disk>) -> Result<()> {
        match self.map_existing(&*disk) {
            // No writer can come to logs of format 1 while a reader has them open.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
                *self.awaited_on.lock() = (self.log.header()?.format == FORMAT).then_some(disk);
            }
            Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error.into()),
            _ => {}
        }
        Ok(())
    }

    fn map_existing(&self, disk: &dyn Disk) -> io::Result<()> {
        self.map(&*disk.open(SHARED_HEADER, Access::Read)?)
    }

    fn map(&self, file: &dyn File) -> io::Result<()> {
        let memory = file.shared_memory()?;
        self.shared.get_or_init(|| SharedHeader(memory));
        Ok(())
    }

    #[inline]
    pub fn header(&self) -> &SharedHeader {
        self.shared.get().unwrap_or_else(|| self.find_header())
    }

    fn find_header(&self) -> &SharedHeader {
        if self.has_other_writers {
            self.awaited_on.lock().take_if(|disk| self.map_existing(&**disk).is_ok());
        }
        self.shared.get().unwrap_or(&self.private)
    }

    /// Whether another process may append to the log.
    #[inline]
    pub fn has_other_writers(&self) -> bool {
        self.has_other_writers
    }

    /// Wakes the processes that follow the log, if any can.
    pub fn announce(&self) {
        self.shared.get().into_iter().for_each(|header| header.signal(Event::Changed));
    }

    /// Comes before a commit, so that resting followers find it even if this process dies before it announces it.
    pub fn warn_of_commit(&self) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            self.announce();
        }
    }

    /// Whether a writer would signal on `header`. It would not on that of a reader which awaits the file.
    pub fn signals_reach(&self, header: &SharedHeader) -> bool {
        !std::ptr::eq(header, &self.private)
            || self.awaited_on.lock().is_none() && self.shared.get().is_none()
    }

    /// Whether another process holds `lock`.
    pub fn is_held(&self, lock: Lock) -> io::Result<bool> {
        Ok(self.has_locks && self.log.file().is_locked(lock.range())?)
    }

    /// Takes [`Lock::Live`] until the logs are closed.
    pub fn join(&self) -> Result<()> {
        // On Windows, another process's question whether the lock is held is in the way for a moment.
        while self.has_locks && !self.log.file().try_lock(Lock::Live.range(), LockMode::Shared)? {
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// Takes `lock`, or gives `None` if another process still holds it at `deadline`. The threads of this
    /// process must keep each other out by other means.
    pub fn lock(&self, lock: Lock, deadline: Instant) -> Result<Option<LockGuard<'_>>> {
        // Readers tell by the checkpoint lock whether a compaction is still alive.
        if !self.has_locks || lock == Lock::Write && !self.has_other_writers {
            return Ok(Some(LockGuard { peers: self, lock: None }));
        }
        let (file, header) = (self.log.file(), self.header());
        loop {
            let seen = header.count(Event::Unlocked);
            if file.try_lock(lock.range(), LockMode::Exclusive)? {
                return Ok(Some(LockGuard { peers: self, lock: Some(lock) }));
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return Ok(None) };
            header.wait(Event::Unlocked, seen, left.min(POLL));
        }
    }

    /// Whether another process is compacting the tree, so that none may be pinned.
    #[inline]
    pub fn is_compacting(&self) -> bool {
        self.header().compaction() % 2 == 1 && self.is_held(Lock::Checkpoint).unwrap_or(true)
    }
}

impl Drop for LockGuard<'_> {
    fn drop(&mut self) {
        if let Some(lock) = self.lock {
            // It fails only once the file is closed, which has ended the lock.
            drop(self.peers.log.file().unlock(lock.range()));
            self.peers.header().signal(Event::Unlocked);
        }
    }
}
