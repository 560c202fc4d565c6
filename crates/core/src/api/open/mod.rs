//! Finds, locks and opens a database's storage.
//!
//! A directory's main lock is held alone by a lone writer, and shared by the writers of multi-process
//! mode. The marker says which mode it is in. Readers of a `btree` hold only the readers' lock, since
//! the engine lets them work beside any writer.
//!
//! Invariant: the marker changes only under the main lock held alone, so whoever shares that lock and
//! then reads the marker can rely on it. Every process of format 1 holds it too, so none is there when
//! the format changes.
//!
//! Invariant: an engine opens existing files for writing only once the marker durably says format 2.

mod directory;
mod engines;
mod guarded;
pub mod instance;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cairnkv_engine::Engine;
use cairnkv_engine::disk::Disk;

use self::directory::{Directory, LOCK, Lock, LockMode, Marker};
use self::engines::Mode;
use self::guarded::Guarded;
use self::instance::{Instance, Location};
use crate::options::{EngineKind, Options};
use crate::{Error, Result};

const LOCK_POLL: Duration = Duration::from_millis(5);

pub fn open(options: &Options) -> Result<Arc<Instance>> {
    let Some(path) = &options.path else {
        let kind = options.engine.unwrap_or(EngineKind::Memory);
        engines::check(kind, options)?;
        let location = options.url.clone().map(|url| Location::Server { url, table: options.table.clone() });
        let is_here = |open: &Location| matches!(open, Location::Server { url, table } if options.url.as_ref() == Some(url) && *table == options.table);
        return match Instance::join(is_here, options) {
            Some(instance) => Ok(instance),
            None => Instance::start(engines::open_without_directory(kind, options)?, kind, options, location),
        };
    };
    let (path, started) = (directory::absolute(path)?, Instant::now());
    loop {
        let options = &Options { waited: started.elapsed(), ..options.clone() };
        if let Some(instance) = try_open(&find_or_create(&path, options)?, options)? {
            return Ok(instance);
        }
        if started.elapsed() >= Duration::from_millis(options.lock_timeout)
            && let Some(directory) = Directory::find(&path)?
        {
            return Err(directory.locked(remedy(directory.inspect()?, options)?));
        }
        std::thread::sleep(LOCK_POLL);
    }
}

/// What to do about a directory that stays locked.
fn remedy(found: Option<Marker>, options: &Options) -> Result<&'static str> {
    let marker = wanted(found, options)?;
    let is_format_1 = found.is_some_and(|found| !found.is_current_format());
    Ok(match marker.engine {
        _ if is_format_1 && options.read_only => {
            "it is in format 1, which this version cannot read beside a writer; stop the older cairnkv first, or read it with that version"
        }
        _ if is_format_1 => {
            "it is in format 1, and is upgraded once nothing else has it open; stop every process of the older cairnkv, and close read-only handles"
        }
        EngineKind::Btree if options.in_cluster && marker.multi_process => {
            "if that is the cluster's primary, have it open the database with multiProcess: true, or close it before the workers start; any other process needs the same"
        }
        EngineKind::Btree => "close it there first, or open it with multiProcess: true in every process",
        _ => "close it there first, since only the 'btree' engine has multiProcess",
    })
}

fn find_or_create(path: &Path, options: &Options) -> Result<Directory> {
    loop {
        if let Some(directory) = Directory::find(path)? {
            return Ok(directory);
        }
        wanted(None, options)?;
        if options.read_only {
            return Err(Error::NoDatabase { path: path.into() });
        }
        Directory::create(path, options.restoring)?;
    }
}

/// What the marker should say once the directory is open.
fn wanted(found: Option<Marker>, options: &Options) -> Result<Marker> {
    let engine = found.map(|marker| marker.engine).or(options.engine).unwrap_or(EngineKind::Btree);
    if let Some(asked) = options.engine.filter(|asked| *asked != engine) {
        let [engine, asked] = [engine, asked].map(|kind| format!("{kind:?}").to_lowercase());
        let remedy = "leave the option out, or move the data with dump and restore";
        return Err(Error::InvalidOption(format!(
            "the database has the engine '{engine}', not '{asked}'; {remedy}"
        )));
    }
    engines::check(engine, options)?;
    if let Some(found) = found.filter(|_| options.read_only) {
        return Ok(found);
    }
    let was_shared = found.is_some_and(|marker| marker.multi_process);
    let by_default = was_shared || options.in_cluster && engine == EngineKind::Btree;
    Ok(Marker::new(engine, options.multi_process.unwrap_or(by_default)))
}

/// `None` when someone else is in the way.
fn try_open(directory: &Directory, options: &Options) -> Result<Option<Arc<Instance>>> {
    let found = directory.inspect()?;
    let marker = wanted(found, options)?;
    // Whoever has the lock may be making the database, so a writer judges the rest once it has it.
    if found.is_none() && (options.read_only || directory.is_unfinished()? || !directory.has(LOCK)?) {
        let unmarked = directory.unmarked_engine(options);
        if directory.inspect()?.is_some() {
            return try_open(directory, options);
        }
        match unmarked? {
            _ if options.read_only => return Err(Error::NoDatabase { path: directory.path.clone() }),
            // Before the lock file, which alone would pass for a first open that was cut short.
            None if options.restoring => directory.mark_unfinished()?,
            _ => {}
        }
    }
    let Some(mut lock) = directory.lock_file(options.read_only)? else { return Ok(None) };
    let is_here = |open: &Location| matches!(open, Location::Directory { lock: held, .. } if held.is_on_same_directory(&lock));
    if let Some(instance) = Instance::join(is_here, options) {
        return Ok(Some(instance));
    }
    let opened = if options.read_only {
        open_read_only(directory, &mut lock, marker, options)?
    } else if marker.multi_process && found == Some(marker) {
        open_shared(directory, &mut lock, marker, options)?
    } else {
        open_exclusive(directory, &mut lock, options)?
    };
    let Some((engine, marker)) = opened else { return Ok(None) };
    let engine = Box::new(Guarded::new(engine, directory, marker)?);
    let location = Location::Directory { lock, multi_process: marker.multi_process };
    Instance::start(engine, marker.engine, options, Some(location)).map(Some)
}

type Opened = Option<(Box<dyn Engine>, Marker)>;

fn open_read_only(
    directory: &Directory,
    lock: &mut Lock,
    marker: Marker,
    options: &Options,
) -> Result<Opened> {
    let is_held = match marker.engine {
        EngineKind::Btree if marker.is_current_format() => {
            directory.try_lock_readers(lock, LockMode::Shared)?
        }
        // A writer of format 1 knows nothing of readers, so none may run.
        EngineKind::Btree => {
            directory.try_lock(lock, LockMode::Shared)?
                && (!marker.multi_process || directory.try_exclude_format_1_writers(lock)?)
        }
        _ => directory.try_lock(lock, LockMode::ExclusiveReadOnly)?,
    };
    if !is_held || directory.inspect()? != Some(marker) {
        return Ok(None);
    }
    let mode = if marker.multi_process { Mode::MultiProcess } else { Mode::Alone };
    Ok(Some((engines::open(marker.engine, &directory.disk, mode, options)?, marker)))
}

fn open_shared(directory: &Directory, lock: &mut Lock, marker: Marker, options: &Options) -> Result<Opened> {
    if !directory.try_lock(lock, LockMode::Shared)? || directory.inspect()? != Some(marker) {
        return Ok(None);
    }
    Ok(Some((open_for_writing(directory, marker.engine, Mode::MultiProcess, options)?, marker)))
}

fn open_exclusive(directory: &Directory, lock: &mut Lock, options: &Options) -> Result<Opened> {
    if !directory.try_lock(lock, LockMode::Exclusive)? {
        return Ok(None);
    }
    // Only now can nobody else be making or changing the marker.
    let found = directory.inspect()?;
    let unmarked = if found.is_none() { directory.unmarked_engine(options)? } else { None };
    let marker = wanted(found.or(unmarked.map(|kind| Marker::new(kind, false))), options)?;
    let kind = marker.engine;
    let is_new = found.is_none() && unmarked.is_none();
    // `lsm` never replaces a store that it finds, and may still have to finish making it.
    let mode = if is_new || unmarked == Some(EngineKind::Lsm) { Mode::Create } else { Mode::Alone };
    if found.is_none() && options.restoring && (is_new || directory.is_unfinished()?) {
        // The importer has the marker written. Until then nobody could share the database.
        directory.mark_unfinished()?;
        return Ok(Some((open_for_writing(directory, kind, mode, options)?, Marker::new(kind, false))));
    }
    if is_new {
        directory.begin_creation()?;
        let engine = open_for_writing(directory, kind, mode, options)?;
        directory.write_marker(marker)?;
        if !marker.multi_process {
            return Ok(Some((engine, marker)));
        }
        engine.close()?;
    } else if found != Some(marker) {
        if !found.is_some_and(Marker::is_current_format) {
            engines::prepare_migration(kind, &directory.disk, options)?;
        }
        create_lock_files(directory, kind)?;
        directory.write_marker(marker)?;
    }
    if marker.multi_process {
        return open_shared(directory, lock, marker, options);
    }
    Ok(Some((open_for_writing(directory, kind, mode, options)?, marker)))
}

fn open_for_writing(
    directory: &Directory,
    kind: EngineKind,
    mode: Mode,
    options: &Options,
) -> Result<Box<dyn Engine>> {
    create_lock_files(directory, kind)?;
    // Whoever renamed the marker into place may have stopped before the name was durable.
    directory.disk.sync()?;
    engines::open(kind, &directory.disk, mode, options)
}

fn create_lock_files(directory: &Directory, kind: EngineKind) -> Result<()> {
    if kind == EngineKind::Btree { directory.create_readers_lock() } else { Ok(()) }
}

/// Removes the closed database that `options` names, and nothing that is not part of it.
pub fn destroy(options: &Options) -> Result<()> {
    let Some(path) = &options.path else { return engines::destroy_on_server(options) };
    let path = directory::absolute(path)?;
    Directory::remove_staging(&path);
    let Some(directory) = Directory::find(&path)? else { return Ok(()) };
    match directory.inspect() {
        // A damaged marker is still ours.
        Err(error) if !error.is_corruption() => return Err(error),
        _ => {}
    }
    let Some(mut lock) = directory.lock_file(false)? else { return Ok(()) };
    if !directory.try_lock(&mut lock, LockMode::Exclusive)? {
        return Err(directory.locked("close it before you destroy it"));
    }
    if !directory.try_lock_readers(&mut lock, LockMode::Exclusive)? {
        let (holder, remedy) = ("read-only handles".into(), "close them before you destroy it");
        return Err(Error::Locked { path, holder, remedy });
    }
    directory.remove(lock)
}
