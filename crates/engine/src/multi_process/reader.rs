//! This process's snapshots. They come from a redb handle of their own, so a failed write, after
//! which redb refuses even reads, leaves them alone.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use redb::StorageBackend;
use redb::backends::FileBackend;
use xxhash_rust::xxh3::xxh3_64;

use super::file::{HEADER_BYTES, TreeFile};
use crate::tree::{RedbSnapshot, TreeReader};
use crate::{Direction, Error, Result, Snapshot, Span, Visitor};

struct State {
    tree: TreeReader,
    /// Weak, because a snapshot that nobody reads would still keep every process from reusing pages.
    latest: Weak<View>,
    /// The revision from just before `latest` was taken.
    revision: u64,
}

pub(super) struct Reader {
    file: TreeFile,
    cache_bytes: usize,
    /// `None` once closed.
    header: RwLock<Option<FileBackend>>,
    /// `None` once closed.
    state: Mutex<Option<State>>,
    /// A read failed, so redb must be reopened.
    broken: Arc<AtomicBool>,
    last_hash: AtomicU64,
    /// Counts the revisions that were made up because the header could not tell.
    guesses: AtomicU64,
}

impl Reader {
    pub fn open(file: TreeFile, cache_bytes: usize) -> Result<Self> {
        let tree = TreeReader::open(file.open(false)?, cache_bytes)?;
        Ok(Self {
            header: RwLock::new(Some(file.open(false)?)),
            state: Mutex::new(Some(State { tree, latest: Weak::new(), revision: 0 })),
            file,
            cache_bytes,
            broken: Arc::default(),
            last_hash: AtomicU64::new(0),
            guesses: AtomicU64::new(0),
        })
    }

    /// A commit becomes visible by a write of the header, which holds its transaction number.
    pub fn revision(&self) -> u64 {
        let hash = if self.broken.load(Relaxed) { None } else { self.hash_header() };
        hash.unwrap_or_else(|| self.guesses.fetch_add(1, Relaxed))
    }

    fn hash_header(&self) -> Option<u64> {
        let file = self.header.read();
        let mut header = [0; HEADER_BYTES];
        let mut expected = self.last_hash.load(Relaxed);
        // No lock is held, and a torn read could look like a header yet to come. So a new one is read twice.
        loop {
            file.as_ref()?.read(0, &mut header).ok()?;
            let hash = xxh3_64(&header);
            if hash == expected {
                return Some(hash);
            }
            expected = hash;
            self.last_hash.store(hash, Relaxed);
        }
    }

    pub fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        let revision = self.revision();
        let mut state = self.state.lock();
        let state = state.as_mut().ok_or(Error::Closed)?;
        if self.broken.load(Relaxed) {
            state.tree = TreeReader::open(self.file.open(false)?, self.cache_bytes)?;
            state.latest = Weak::new();
            self.broken.store(false, Relaxed);
        }
        if state.revision == revision
            && let Some(latest) = state.latest.upgrade()
        {
            return Ok(latest);
        }
        let rows = note_failure(&self.broken, state.tree.snapshot())?;
        let view = Arc::new(View { rows, broken: self.broken.clone() });
        (state.latest, state.revision) = (Arc::downgrade(&view), revision);
        Ok(view)
    }

    pub fn check_open(&self) -> Result<()> {
        self.header.read().as_ref().map(drop).ok_or(Error::Closed)
    }

    pub fn close(&self) {
        *self.header.write() = None;
        *self.state.lock() = None;
    }
}

#[inline]
fn note_failure<T>(broken: &AtomicBool, outcome: Result<T>) -> Result<T> {
    if let Err(Error::Io(_)) = outcome {
        broken.store(true, Relaxed);
    }
    outcome
}

struct View {
    rows: RedbSnapshot,
    broken: Arc<AtomicBool>,
}

impl Snapshot for View {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        note_failure(&self.broken, self.rows.get(key, found))
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        note_failure(&self.broken, self.rows.scan(span, direction, visit))
    }
}
