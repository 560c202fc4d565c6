//! A snapshot: a commit number, pinned against collection, and a cache of what was read at it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cairnkv_engine::{Direction, Error, Result, ScanHint, Snapshot, Span, Visitor};
use parking_lot::Mutex;

use crate::cache::{Cache, CachedValue, ENTRY_OVERHEAD_BYTES, Page, ScanKey};
use crate::commit_id::CommitId;
use crate::gaps::{FollowedGaps, GapsAt};
use crate::hot_keys::HotKeys;
use crate::read::{self, Floor, MAX_PAGE_ROWS};
use crate::server::Server;

const FIRST_PAGE_ROWS: usize = 32;
const FIRST_PAGE_BYTES: usize = 128 << 10;
const MAX_PAGE_BYTES: usize = 8 << 20;
const PAGE_GROWTH: usize = 4;
/// For each of the keys, the values and the pages of one prefetch.
const PREFETCH_BYTES: usize = 16 << 20;

/// What the snapshots of one engine have in common.
pub struct Shared {
    pub server: Server,
    /// Tells this database from a later one of the same name.
    pub database: Vec<u8>,
    pub gaps: FollowedGaps,
    pub hot_keys: Mutex<HotKeys>,
    /// The commit number of each live snapshot, by its serial number.
    pub pins: Mutex<BTreeMap<u64, i64>>,
    /// Snapshots with a lower serial number saw commits that the server has since lost.
    pub first_valid_serial: AtomicU64,
}

pub struct PostgresSnapshot {
    pub commit_id: CommitId,
    /// Counts the snapshots of this engine.
    pub serial: u64,
    pub cache: Mutex<Cache>,
    shared: Arc<Shared>,
}

impl PostgresSnapshot {
    pub fn new(shared: &Arc<Shared>, commit_id: CommitId, serial: u64, known: Vec<CachedValue>) -> Arc<Self> {
        shared.pins.lock().insert(serial, commit_id.number);
        let mut cache = Cache::default();
        cache.add(known, []);
        Arc::new(Self { commit_id, serial, cache: Mutex::new(cache), shared: shared.clone() })
    }

    /// Passes a result on only if garbage collection or a failover cannot have removed versions that this
    /// snapshot reads.
    fn checked<T>(&self, outcome: Result<(T, Floor)>) -> Result<T> {
        match outcome {
            Ok((found, floor))
                if floor.number <= self.commit_id.number
                    && floor.database == self.shared.database
                    && self.serial >= self.shared.first_valid_serial.load(SeqCst) =>
            {
                Ok(found)
            }
            Ok(_) => Err(Error::SnapshotExpired),
            Err(error) => Err(expired_if_gone(error)),
        }
    }

    fn page(&self, hint: ScanHint<'_>, bytes: usize) -> Result<Arc<Page>> {
        self.fetch(&[], &[hint], bytes)?.1.pop().map(Arc::new).ok_or(Error::SnapshotExpired)
    }

    /// Like [`read::fetch`], going round the known gaps.
    fn fetch(
        &self,
        keys: &[&[u8]],
        hints: &[ScanHint<'_>],
        bytes: usize,
    ) -> Result<(Vec<CachedValue>, Vec<Page>)> {
        let gaps = GapsAt {
            followed: &self.shared.gaps,
            server: &self.shared.server,
            first_valid_serial: &self.shared.first_valid_serial,
            commit_id: &self.commit_id,
            serial: self.serial,
        };
        let pieces = hints.iter().map(|hint| gaps.pieces(hint)).collect::<Result<Vec<_>>>();
        let pieces = pieces.map_err(expired_if_gone)?;
        let narrowed = hints.iter().zip(&pieces).flat_map(|(hint, pieces)| {
            pieces.iter().map(|(start, end)| ScanHint { span: Span { start, end }, ..*hint })
        });
        let narrowed: Vec<_> = narrowed.collect();
        let fetched =
            self.checked(read::fetch(&self.shared.server, self.commit_id.number, keys, &narrowed, bytes))?;
        // The rows are here, so a failure to learn from them is not the caller's concern.
        drop(fetched.gaps.iter().try_for_each(|(start, end)| gaps.learn(Span { start, end })));
        let mut parts = fetched.pages.into_iter();
        let pages = pieces.iter().map(|pieces| Page::joined(parts.by_ref().take(pieces.len())));
        Ok((fetched.values, pages.collect()))
    }
}

fn expired_if_gone(error: Error) -> Error {
    if matches!(error, Error::Closed | Error::Missing(_)) { Error::SnapshotExpired } else { error }
}

impl Snapshot for PostgresSnapshot {
    fn get(&self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.shared.hot_keys.lock().record_read(key, self.serial);
        let cached = self.cache.lock().value(key);
        let value = match cached {
            Some(value) => value,
            None => {
                let value = self.checked(read::get(&self.shared.server, self.commit_id.number, key))?;
                self.cache.lock().add([(key.into(), value.clone())], []);
                value
            }
        };
        if let Some(value) = value {
            found(&value);
        }
        Ok(())
    }

    fn scan(&self, span: Span<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        if span.is_empty() {
            return Ok(());
        }
        let (name, mut bytes) = (ScanKey::new(span, direction), FIRST_PAGE_BYTES);
        let cached = self.cache.lock().first_page(&name);
        let mut page = match cached {
            Some(page) => page,
            None => {
                let page = self.page(ScanHint { span, direction, rows: FIRST_PAGE_ROWS }, bytes)?;
                self.cache.lock().add([], [(name, page.clone())]);
                page
            }
        };
        loop {
            if page.rows.iter().any(|(key, value)| visit(key, value).is_break()) || page.complete {
                return Ok(());
            }
            let Some((last, _)) = page.rows.last() else { return Ok(()) };
            let successor = [last, &[0][..]].concat();
            let span = match direction {
                Direction::Forward => Span { start: &successor, end: span.end },
                Direction::Reverse => Span { start: span.start, end: last },
            };
            let rows = (page.rows.len() * PAGE_GROWTH).clamp(FIRST_PAGE_ROWS, MAX_PAGE_ROWS);
            bytes = (bytes * PAGE_GROWTH).min(MAX_PAGE_BYTES);
            page = self.page(ScanHint { span, direction, rows }, bytes)?;
        }
    }

    fn prefetch(&self, keys: &[&[u8]], scans: &[ScanHint<'_>]) -> Result<()> {
        let (mut wanted_keys, mut wanted_scans) = (Vec::new(), Vec::new());
        let cache = self.cache.lock();
        let mut bytes = 0;
        for key in keys.iter().filter(|key| cache.value(key).is_none()) {
            bytes += key.len() + ENTRY_OVERHEAD_BYTES;
            if bytes > PREFETCH_BYTES {
                break;
            }
            wanted_keys.push(*key);
        }
        for scan in scans.iter().filter(|scan| !scan.span.is_empty()) {
            let page = cache.first_page(&ScanKey::new(scan.span, scan.direction));
            if !page.is_some_and(|page| page.complete || page.rows.len() > scan.rows) {
                // One row more shows whether the expected rows are all.
                wanted_scans.push(ScanHint { rows: scan.rows.saturating_add(1), ..*scan });
            }
        }
        drop(cache);
        if wanted_keys.is_empty() && wanted_scans.is_empty() {
            return Ok(());
        }
        let (values, pages) = self.fetch(&wanted_keys, &wanted_scans, PREFETCH_BYTES)?;
        let names = wanted_scans.iter().map(|scan| ScanKey::new(scan.span, scan.direction));
        self.cache.lock().add(values, names.zip(pages.into_iter().map(Arc::new)));
        Ok(())
    }
}

impl Drop for PostgresSnapshot {
    fn drop(&mut self) {
        // The lease follows in the background, so this never waits for the network.
        self.shared.pins.lock().remove(&self.serial);
    }
}
