//! The keyspace in fjall. Rows enter as sorted runs, so fjall's journal and memtables stay empty.
//! Its workers stop for good at their first error, so it runs none and merges are called from here.
//!
//! Invariant: a table's file stays for as long as the manifest or a snapshot names it.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::{fs, io};

use fjall::compaction::Leveled;
use fjall::config::{
    BlockSizePolicy, BloomConstructionPolicy, CompressionPolicy, FilterPolicy, FilterPolicyEntry,
    PartitioningPolicy, PinningPolicy,
};
use fjall::{AbstractTree, AnyTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, SeqNo};
use parking_lot::{Mutex, RwLock};

use super::files::{
    KEYSPACES, STORE_FILES, check_file, check_store, current_manifest, unless_missing, with_user_path,
};
use super::guard::guarded;
use super::snapshot::{Pin, TablesSnapshot};
use crate::disk::OsDisk;
use crate::gaps::Gaps;
use crate::wal::files::missing_file_error;
use crate::wal::{BaseTree, Changes, Mutation};
use crate::{Error, Result};

const ROWS: &str = "rows";
const CURRENT: &str = "keyspaces/1/current";
const BLOCK_BYTES: u32 = 4 << 10;
const TABLE_BYTES: u64 = 32 << 20;
const CHUNK_BYTES: usize = 1 << 20;
const MIN_BYTES_TO_PURGE: u64 = 8 << 20;
const FILTER_BITS_PER_KEY: f32 = 10.0;

pub(super) struct Tables {
    tree: AnyTree,
    /// What snapshots read. It is emptied on closing, so that they keep no file open.
    reader_tree: Arc<RwLock<Option<AnyTree>>>,
    keyspace: Keyspace,
    database: Database,
    pins: Mutex<Vec<Weak<Pin>>>,
    /// Held for reading by whatever writes files, and for writing to keep the files still.
    writing: RwLock<()>,
    /// The removals that the last full merge had to keep for open snapshots.
    kept_tombstones: AtomicU64,
    /// The files that never change, relative to the store.
    fixed_files: Vec<String>,
    /// The permissions of [`CURRENT`]. fjall replaces that file at every write with one that only its
    /// owner can read.
    permissions: Option<fs::Permissions>,
    /// Last, because fjall's paths lead through it until the fields above are dropped.
    disk: Arc<OsDisk>,
}

fn open_database(path: &Path, cache_bytes: usize) -> fjall::Result<Database> {
    Database::builder(path).cache_size(cache_bytes as u64).worker_threads_unchecked(0).open()
}

/// Indexes and filters come in pieces that share the block cache, so they fit any budget.
fn layout() -> KeyspaceCreateOptions {
    let filter = FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(FILTER_BITS_PER_KEY));
    KeyspaceCreateOptions::default()
        .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
        .filter_policy(FilterPolicy::all(filter))
        .filter_block_partitioning_policy(PartitioningPolicy::all(true))
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
        .filter_block_pinning_policy(PinningPolicy::disabled())
        .index_block_pinning_policy(PinningPolicy::disabled())
}

fn fixed_files(disk: &OsDisk) -> Result<Vec<String>> {
    let mut names = Vec::from(STORE_FILES.map(String::from));
    names.extend([CURRENT.into(), format!("{}/tables", KEYSPACES[1])]);
    let settings = disk.access_path()?.join(KEYSPACES[0]);
    let manifest = current_manifest(&settings).map_err(|error| with_user_path(disk, error))?.0;
    names.extend(
        ["current", "tables", &format!("v{manifest}")].map(|name| format!("{}/{name}", KEYSPACES[0])),
    );
    let tables = format!("{}/tables", KEYSPACES[0]);
    for entry in disk.attempt("list", &tables, |path| fs::read_dir(path))? {
        names.push(format!("{tables}/{}", entry?.file_name().to_string_lossy()));
    }
    Ok(names)
}

impl Tables {
    pub fn create(path: &Path) -> Result<()> {
        guarded(|| open_database(path, 1 << 20)?.keyspace(ROWS, layout).map(drop))
    }

    pub fn open(disk: OsDisk, cache_bytes: usize) -> Result<Self> {
        let (path, permissions) =
            (disk.access_path()?, disk.metadata(CURRENT)?.map(|file| file.permissions()));
        let database =
            guarded(|| open_database(path, cache_bytes)).map_err(|error| with_user_path(&disk, error));
        disk.restore_owner()?;
        let database = database?;
        let fixed_files = fixed_files(&disk)?;
        if !database.keyspace_exists(ROWS) {
            return Err(Error::Corrupted(format!("{} has lost its rows", disk.path().display())));
        }
        let keyspace = guarded(|| database.keyspace(ROWS, layout))?;
        let (tree, disk) = (keyspace.tree.clone(), Arc::new(disk));
        let reader_tree = Arc::new(RwLock::new(Some(tree.clone())));
        let (pins, writing, kept_tombstones) = Default::default();
        Ok(Self {
            tree,
            reader_tree,
            keyspace,
            database,
            pins,
            writing,
            kept_tombstones,
            fixed_files,
            permissions,
            disk,
        })
    }

    pub fn disk(&self) -> &OsDisk {
        &self.disk
    }

    /// A file that the next open would need, and that is not there.
    pub fn missing_file(&self) -> Result<Option<String>> {
        let (manifest, tables) = self.listing()?;
        let tables = tables.iter().map(|table| format!("{}/tables/{table}", KEYSPACES[1]));
        let listed = tables.chain([format!("{}/v{manifest}", KEYSPACES[1])]);
        for name in self.fixed_files.iter().cloned().chain(listed) {
            if self.disk.metadata(&name)?.is_none() {
                // A merge may have replaced it meanwhile.
                return if self.listing()?.0 == manifest { Ok(Some(name)) } else { self.missing_file() };
            }
        }
        Ok(None)
    }

    /// Moves whenever the set of tables changes.
    pub fn version(&self) -> SeqNo {
        self.database.visible_seqno()
    }

    pub fn bytes(&self) -> u64 {
        guarded(|| Ok(self.tree.disk_space())).unwrap_or(0)
    }

    /// How many runs wait for their first merge. A read may have to search each.
    pub fn unmerged_runs(&self) -> Result<usize> {
        guarded(|| Ok(self.tree.l0_run_count()))
    }

    /// The version of the oldest snapshot, or else the present one.
    pub fn oldest_read(&self) -> SeqNo {
        let mut pins = self.pins.lock();
        pins.retain(|pin| pin.strong_count() > 0);
        pins.iter().find_map(Weak::upgrade).map_or_else(|| self.version(), |pin| pin.version)
    }

    /// Durably adds `changes`, all or none. `on_chunk` sees each part first, with the share that it completes.
    pub fn ingest(
        &self,
        changes: &mut Changes<'_>,
        mut on_chunk: impl FnMut(&[Mutation<'_>], f64),
    ) -> Result<()> {
        self.write(|| {
            let mut run = self.keyspace.start_ingestion()?;
            while !changes.is_finished() {
                let (chunk, done) = changes.next_chunk(usize::MAX, CHUNK_BYTES).map_err(io::Error::other)?;
                on_chunk(&chunk, done);
                for (key, value) in chunk {
                    match value {
                        Some(value) => run.write(key, value)?,
                        None => run.write_tombstone(key)?,
                    }
                }
            }
            run.finish()
        })
    }

    /// Does the most urgent merge, and returns whether the tables changed.
    pub fn merge(&self) -> Result<bool> {
        let before = self.version();
        if self.has_many_tombstones()? {
            return self.merge_all().map(|()| true);
        }
        let strategy = Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES));
        self.write(|| Ok(self.tree.compact(strategy, self.oldest_read())?))?;
        Ok(self.version() != before)
    }

    /// Rewrites all tables as one run.
    pub fn merge_all(&self) -> Result<()> {
        self.write(|| {
            self.tree.major_compact(TABLE_BYTES, self.oldest_read())?;
            self.kept_tombstones.store(self.tree.tombstone_count(), Relaxed);
            Ok(())
        })
    }

    /// Whether a third or more of the rows have been removed. Levels merge by size and removals are
    /// tiny, so they might otherwise never meet the rows whose space they free.
    fn has_many_tombstones(&self) -> Result<bool> {
        guarded(|| {
            let (removals, entries) = (self.tree.tombstone_count(), self.tree.approximate_len() as u64);
            let are_new = removals > 2 * self.kept_tombstones.load(Relaxed);
            Ok(are_new && 4 * removals >= entries && self.tree.disk_space() >= MIN_BYTES_TO_PURGE)
        })
    }

    fn write(&self, work: impl FnOnce() -> fjall::Result<()>) -> Result<()> {
        self.disk.access_path()?;
        let (writing, before) = (self.writing.read(), self.version());
        let outcome = guarded(work).map_err(|error| with_user_path(&self.disk, error));
        drop(writing);
        if outcome.is_err() || self.version() != before {
            // The tables are stored either way, and closing tries again.
            let _ = self.restore_access();
        }
        // What this leaves, fjall removes at the next open.
        outcome.inspect_err(|_| drop(self.remove_unfinished()))
    }

    /// Gives what fjall has just made the owner and the permissions of what it replaced.
    fn restore_access(&self) -> Result<()> {
        self.disk.restore_owner()?;
        let Some(permissions) = self.permissions.clone().filter(|_| cfg!(unix)) else { return Ok(()) };
        Ok(self.disk.set_permissions(CURRENT, permissions)?)
    }

    /// A failed write leaves its files behind, and retries would fill whatever room is made.
    fn remove_unfinished(&self) -> Result<()> {
        let _alone = self.writing.write();
        self.disk.access_path()?;
        let (manifest, tables) = self.listing()?;
        if current_manifest(self.keyspace.path())?.0 != manifest {
            // The write failed after it replaced the manifest, which may now list its tables.
            return Ok(());
        }
        let mut wanted: HashSet<u64> = tables.into_iter().collect();
        self.pins.lock().iter().filter_map(Weak::upgrade).for_each(|pin| wanted.extend(&pin.tables));
        for entry in fs::read_dir(self.keyspace.path().join("tables"))? {
            let entry = entry?;
            let number = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if number.is_some_and(|number| !wanted.contains(&number)) {
                unless_missing(fs::remove_file(entry.path()))?;
            }
        }
        Ok(())
    }

    /// The number of the present manifest, and those of its tables.
    fn listing(&self) -> Result<(u64, Vec<u64>)> {
        guarded(|| {
            let manifest = self.tree.current_version();
            Ok((manifest.id(), manifest.iter_tables().map(|table| table.id()).collect()))
        })
    }

    /// Removes the replaced tables that no snapshot reads, and returns whether any are left.
    pub fn free_replaced(&self) -> Result<bool> {
        self.free_before(self.oldest_read())
    }

    fn free_before(&self, version: SeqNo) -> Result<bool> {
        guarded(|| {
            let mut history = self.tree.get_version_history_lock();
            if history.free_list_len() == 0 {
                return Ok(false);
            }
            self.disk.access_path()?;
            history.maintenance(self.keyspace.path(), version)?;
            Ok(history.free_list_len() > 0)
        })
    }

    /// Checks the files, not the cache.
    pub fn verify(&self) -> Result<Vec<String>> {
        let alone = self.writing.write();
        let manifests = check_store(self.disk.access_path()?).and_then(|()| {
            let name = self.missing_file()?.filter(|name| self.fixed_files.contains(name));
            name.map_or(Ok(()), |name| Err(missing_file_error(&name)))
        });
        let manifest = guarded(|| Ok(self.tree.current_version()))?;
        drop(alone);
        let tables =
            manifest.iter_tables().map(|table| check_file(&table.path, table.checksum().into_u128()));
        let failures = std::iter::once(manifests).chain(tables).filter_map(Result::err);
        failures
            .map(|error| with_user_path(&self.disk, error))
            .map(|error| if let Error::Corrupted(fault) = error { Ok(fault) } else { Err(error) })
            .collect()
    }
}

impl BaseTree for Tables {
    type State = TablesSnapshot;

    fn state(&self) -> Result<TablesSnapshot> {
        // Held throughout, so that nothing is freed between choosing a version and pinning it.
        let mut pins = self.pins.lock();
        pins.retain(|pin| pin.strong_count() > 0);
        loop {
            let version = self.version();
            let (tables, rows) = (self.listing()?.1, guarded(|| Ok(self.tree.approximate_len()))?);
            if self.version() == version {
                let pin = Arc::new(Pin { version, tables });
                pins.push(Arc::downgrade(&pin));
                return Ok(TablesSnapshot {
                    tree: self.reader_tree.clone(),
                    disk: Arc::downgrade(&self.disk),
                    pin,
                    rows,
                    gaps: Gaps::new(0),
                });
            }
        }
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        *self.reader_tree.write() = None;
        let _ = self.free_before(SeqNo::MAX);
        let _ = self.disk.restore_owner();
        if self.disk.access_path().is_err() {
            // Dropping the tree would remove its replaced tables by path, from whatever is there now.
            std::mem::forget(self.tree.clone());
        }
    }
}
