//! The btree engine's tree, shared by several processes: plain durable commits and no log.
//! `docs/internals/btree.md` has the design.

mod file;
mod reader;
mod writer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::disk::OsDisk;
use crate::tree::TreeReader;
use crate::{Engine, Error, Result, Sharing, Snapshot, WriteTransaction, btree};
use file::TreeFile;
use reader::Reader;
use writer::{MultiProcessWrite, TreeWriter};

const MIN_CACHE_BYTES: usize = 6 << 20;
const VERIFY_CACHE_BYTES: usize = 4 << 20;
const SNAPSHOT_POLL: Duration = Duration::from_millis(2);

/// How to open a [`MultiProcess`].
#[derive(Clone, Debug)]
pub struct Options {
    /// This process's memory for pages. Less than 6 MiB counts as 6 MiB.
    pub cache_bytes: usize,
    /// Change no file, and refuse commits.
    pub read_only: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { cache_bytes: 256 << 20, read_only: false }
    }
}

/// The engine that processes on one machine share. Dropping it closes it.
pub struct MultiProcess {
    file: TreeFile,
    read_only: bool,
    reader: Reader,
    /// `None` when read-only or closed.
    writer: Mutex<Option<TreeWriter>>,
}

impl MultiProcess {
    /// Opens a directory that [`Btree::checkpoint_and_close`](crate::btree::Btree::settle) has prepared. The caller
    /// must keep `Btree` away from it for as long as any process has it open this way.
    ///
    /// A read-only open fails with [`Error::Busy`] if the file needs a repair and no writer has it open.
    pub fn open(disk: Arc<OsDisk>, options: Options) -> Result<Self> {
        let file = TreeFile::new(disk)?;
        let budget = options.cache_bytes.max(MIN_CACHE_BYTES);
        let for_writes = if options.read_only { 0 } else { budget / 4 };
        let writer = (!options.read_only).then(|| TreeWriter::open(file.clone(), for_writes)).transpose()?;
        let reader = Reader::open(file.clone(), budget - for_writes)?;
        Ok(Self { file, read_only: options.read_only, reader, writer: Mutex::new(writer) })
    }

    fn lock_writer(&self) -> Result<MappedMutexGuard<'_, TreeWriter>> {
        self.reader.check_open()?;
        MutexGuard::try_map(self.writer.lock(), Option::as_mut)
            .map_err(|_| if self.read_only { Error::ReadOnly } else { Error::Closed })
    }

    fn with_writer<T>(&self, work: impl FnOnce(&mut TreeWriter) -> Result<T>) -> Result<T> {
        work(&mut *self.lock_writer()?)
    }

    /// redb opens a file that is marked as in use only beside a writer, and ours may have failed.
    fn beside_a_writer<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        match read() {
            Err(Error::Busy) if !self.read_only => {
                self.with_writer(TreeWriter::recover).and_then(|()| read())
            }
            outcome => outcome,
        }
    }
}

impl Engine for MultiProcess {
    fn sharing(&self) -> Sharing {
        Sharing::Processes
    }

    fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        self.beside_a_writer(|| self.reader.snapshot())
    }

    fn revision(&self) -> u64 {
        self.reader.revision()
    }

    fn begin_write(&self) -> Result<Box<dyn WriteTransaction + '_>> {
        Ok(Box::new(MultiProcessWrite::begin(self.lock_writer()?)?))
    }

    fn flush(&self) -> Result<()> {
        self.reader.check_open()
    }

    fn verify(&self) -> Result<Vec<String>> {
        self.reader.check_open()?;
        match self.beside_a_writer(|| TreeReader::check(self.file.open(false)?, VERIFY_CACHE_BYTES)) {
            Err(Error::Corrupted(fault)) => Ok(vec![fault]),
            outcome => outcome.map(|()| Vec::new()),
        }
    }

    fn compact(&self, timeout: Duration) -> Result<()> {
        let started = Instant::now();
        while !self.with_writer(TreeWriter::try_compact)? {
            if started.elapsed() >= timeout {
                return Err(Error::Busy);
            }
            std::thread::sleep(SNAPSHOT_POLL);
        }
        Ok(())
    }

    fn size_on_disk(&self) -> Result<u64> {
        self.reader.check_open()?;
        btree::total_size(&*self.file.disk)
    }

    /// Every commit is durable already, so a failure to mark the file as clean loses nothing.
    fn close(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        self.reader.close();
        *writer = None;
        Ok(())
    }
}

impl Drop for MultiProcess {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

#[cfg(test)]
mod tests;
