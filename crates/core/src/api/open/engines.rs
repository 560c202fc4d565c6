//! The table of engines: the one place that knows them by name.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_engine::btree::{self, Btree};
use cairnkv_engine::disk::{Disk, OsDisk};
use cairnkv_engine::lsm::{self, Lsm};
use cairnkv_engine::memory::Memory;
use cairnkv_engine::{Engine, Error as EngineError, OnDiskState};
use cairnkv_engine_postgres::{self as postgres, Postgres};

use crate::api::dump::require_new;
use crate::options::{EngineKind, Options};
use crate::{Error, Result};

/// How an engine uses its directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// As the only writer, who makes the files unless they are there.
    Create,
    /// With at most one writer.
    Alone,
    MultiProcess,
}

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

/// Opens an engine in a directory that the caller has locked as `mode` requires.
pub fn open(kind: EngineKind, disk: &Arc<OsDisk>, mode: Mode, options: &Options) -> Result<Box<dyn Engine>> {
    let cache_bytes = options.engine_cache_bytes(kind);
    let create = mode == Mode::Create;
    Ok(match kind {
        EngineKind::Btree => {
            let options = btree::Options {
                cache_bytes,
                create,
                read_only: options.read_only,
                multi_process: mode == Mode::MultiProcess,
                lock_timeout: Duration::from_millis(options.lock_timeout),
                waited: options.waited,
                mmap: options.mmap,
                ..btree::Options::default()
            };
            Box::new(Btree::open(disk.clone(), options)?)
        }
        EngineKind::Lsm if options.read_only => Box::new(Lsm::open_read_only(disk, cache_bytes)?),
        EngineKind::Lsm => Box::new(Lsm::open(disk, lsm::Options { cache_bytes, create })?),
        EngineKind::Memory | EngineKind::Postgres => open_without_directory(kind, options)?,
    })
}

/// Comes before files that may be in format 1 are marked as format 2. An open that would be refused
/// anyway is refused here, and leaves them to the version that wrote them.
pub fn prepare_migration(kind: EngineKind, disk: &Arc<OsDisk>, options: &Options) -> Result<()> {
    let engine = open(kind, disk, Mode::Alone, &Options { read_only: true, ..options.clone() })?;
    if options.restoring {
        require_new(&*engine.snapshot()?)?;
    }
    engine.close()?;
    if kind == EngineKind::Lsm {
        // A creation that was cut short may not have synced the store's name.
        disk.within(lsm::DIRECTORY)?.sync()?;
    }
    Ok(())
}

pub fn open_without_directory(kind: EngineKind, options: &Options) -> Result<Box<dyn Engine>> {
    Ok(match kind {
        EngineKind::Btree | EngineKind::Lsm => {
            return Err(Error::InvalidOption("this engine keeps files; give it a path".into()));
        }
        EngineKind::Memory => Box::new(Memory::new()?),
        EngineKind::Postgres => Box::new(open_postgres(options)?),
    })
}

/// Refuses what `kind` cannot do.
pub fn check(kind: EngineKind, options: &Options) -> Result<()> {
    let refusal = match kind {
        EngineKind::Lsm if options.multi_process == Some(true) => {
            "the 'lsm' engine keeps recent writes in one process's memory, so it has no multiProcess; use 'btree' or PostgreSQL"
        }
        EngineKind::Lsm if options.read_only && !options.inspecting => {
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

pub fn destroy_on_server(options: &Options) -> Result<()> {
    Ok(Postgres::destroy(&postgres_options(options))?)
}

fn open_postgres(options: &Options) -> Result<Postgres> {
    let settings = postgres_options(options);
    // A restore that will be refused must not migrate the tables, and so stop their clients.
    if options.restoring {
        match Postgres::open(postgres::Options { read_only: true, ..settings.clone() }) {
            Err(EngineError::Missing(_)) => {}
            found => require_new(&*found?.snapshot()?)?,
        }
    }
    Ok(Postgres::open(settings)?)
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
