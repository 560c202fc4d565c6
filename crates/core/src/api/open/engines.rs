//! The table of engines: the one place that knows them by name.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::OsDisk;
use cairnkv_engine::lsm::{self, Lsm};
use cairnkv_engine::memory::Memory;
use cairnkv_engine::multi_process::{self, MultiProcess};
use cairnkv_engine::{Engine, OnDiskState};
use cairnkv_engine_postgres::{self as postgres, Postgres};

use crate::options::{EngineKind, Options};
use crate::{Error, Result};

/// The files and folders that an engine may make in a database's directory.
pub fn entries() -> impl Iterator<Item = &'static str> {
    btree::FILES.iter().copied().chain([lsm::DIRECTORY])
}

/// The entries that an open engine cannot do without.
pub fn held_entries(kind: EngineKind) -> &'static [&'static str] {
    if kind == EngineKind::Lsm { &[lsm::DIRECTORY] } else { btree::HELD_FILES }
}

/// The engines of which a directory holds more than the start of a creation.
pub fn on_disk_state(disk: &OsDisk) -> Result<Vec<(EngineKind, OnDiskState)>> {
    let found =
        [(EngineKind::Btree, btree::on_disk_state(disk)?), (EngineKind::Lsm, lsm::on_disk_state(disk)?)];
    Ok(found.into_iter().filter(|(_, on_disk_state)| *on_disk_state != OnDiskState::Nothing).collect())
}

/// Opens an engine in a directory, for this process alone.
pub fn open(
    kind: EngineKind,
    disk: &Arc<OsDisk>,
    create: bool,
    options: &Options,
) -> Result<Box<dyn Engine>> {
    let cache_bytes = options.cache_bytes - options.record_cache_bytes();
    Ok(match kind {
        EngineKind::Btree => Box::new(Btree::open(disk.clone(), btree_options(create, options))?),
        EngineKind::Lsm => Box::new(Lsm::open(disk, lsm::Options { cache_bytes, create })?),
        EngineKind::Memory | EngineKind::Postgres => open_without_directory(kind, options)?,
    })
}

pub fn open_without_directory(kind: EngineKind, options: &Options) -> Result<Box<dyn Engine>> {
    Ok(match kind {
        EngineKind::Btree | EngineKind::Lsm => {
            return Err(Error::InvalidOption("this engine keeps files; give it a path".into()));
        }
        EngineKind::Memory => Box::new(Memory::new()?),
        EngineKind::Postgres => Box::new(Postgres::open(postgres_options(options))?),
    })
}

/// Refuses what `kind` cannot do.
pub fn check(kind: EngineKind, options: &Options) -> Result<()> {
    let refusal = match kind {
        EngineKind::Lsm if options.multi_process == Some(true) => {
            "the 'lsm' engine keeps recent writes in one process's memory, so it has no multiProcess; use 'btree' or PostgreSQL"
        }
        EngineKind::Lsm if options.read_only => {
            "the 'lsm' engine writes to its files when it opens; leave out readOnly"
        }
        EngineKind::Memory if options.multi_process == Some(true) => {
            "no other process can reach a 'memory' database; leave out multiProcess"
        }
        EngineKind::Memory if options.read_only => {
            "a read-only 'memory' database would stay empty; leave out readOnly"
        }
        EngineKind::Postgres if options.lock_timeout < 2 => {
            "on PostgreSQL, lockTimeout is also how long the server may take to answer; give at least 2 ms"
        }
        _ => return Ok(()),
    };
    Err(Error::InvalidOption(refusal.into()))
}

/// Leaves a btree's files so that several processes can use them: made, recovered, and with empty logs.
pub fn settle_btree(disk: &Arc<OsDisk>, create: bool, options: &Options) -> Result<()> {
    Ok(Btree::checkpoint_and_close(disk.clone(), btree_options(create, options))?)
}

pub fn open_multi_process(disk: &Arc<OsDisk>, options: &Options) -> Result<Box<dyn Engine>> {
    let Options { cache_bytes, read_only, .. } = *options;
    Ok(Box::new(MultiProcess::open(disk.clone(), multi_process::Options { cache_bytes, read_only })?))
}

pub fn destroy_on_server(options: &Options) -> Result<()> {
    Ok(Postgres::destroy(&postgres_options(options))?)
}

fn btree_options(create: bool, options: &Options) -> btree::Options {
    let cache_bytes = options.cache_bytes - options.record_cache_bytes();
    btree::Options { cache_bytes, read_only: options.read_only, create, ..btree::Options::default() }
}

fn postgres_options(options: &Options) -> postgres::Options {
    postgres::Options {
        url: options.url.clone().unwrap_or_default(),
        table: options.table.clone(),
        read_only: options.read_only,
        restoring: options.restoring,
        pool_size: options.pool_size,
        timeout: Duration::from_millis(options.lock_timeout).min(postgres::LONGEST_DURATION),
        ..postgres::Options::default()
    }
}
