//! Finds, locks and opens a database's storage.
//!
//! A directory's lock is held alone by a lone writer, and shared by read-only handles and by the
//! writers of multi-process mode. The marker says which mode it is in.
//!
//! Invariant: the marker changes only under the lock held alone, and says `multiProcess` only while
//! the redo logs are empty. So whoever shares the lock and then reads the marker can rely on it.

mod directory;
mod engines;
mod guarded;
pub mod instance;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cairnkv_engine::{Engine, Error as EngineError};

use self::directory::{Directory, LOCK, Lock, LockMode, Marker};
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
        return match location.as_ref().and_then(|location| Instance::join(|open| open == location, options)) {
            Some(instance) => Ok(instance),
            None => Instance::start(engines::open_without_directory(kind, options)?, kind, options, location),
        };
    };
    let (path, started) = (directory::absolute(path)?, Instant::now());
    loop {
        if let Some(instance) = try_open(&find_or_create(&path, options)?, options)? {
            return Ok(instance);
        }
        if started.elapsed() >= Duration::from_millis(options.lock_timeout)
            && let Some(directory) = Directory::find(&path)?
        {
            return Err(directory.locked(match wanted(directory.inspect()?, options)?.engine {
                EngineKind::Btree => {
                    "close it there first, or open it with multiProcess: true in every process"
                }
                _ => "close it there first, since only the 'btree' engine has multiProcess",
            }));
        }
        std::thread::sleep(LOCK_POLL);
    }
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
    let was_shared = found.is_some_and(|marker| marker.multi_process);
    let by_default = was_shared || options.in_cluster && engine == EngineKind::Btree;
    Ok(Marker::new(
        engine,
        if options.read_only { was_shared } else { options.multi_process.unwrap_or(by_default) },
    ))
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
    let Some(mut lock) = directory.lock_file(options.read_only)? else {
        if !options.read_only {
            return Ok(None);
        }
        // A copy without its lock file, which a reader must not make. No writer has it open.
        let engine = engines::open(marker.engine, &directory.disk, false, options)?;
        return start(engine, directory, marker, options, None).map(Some);
    };
    let is_here = |open: &Location| matches!(open, Location::Directory(held) if *held == lock);
    if let Some(instance) = Instance::join(is_here, options) {
        return Ok(Some(instance));
    }
    let engine = if options.read_only || marker.multi_process && found == Some(marker) {
        open_shared(directory, &mut lock, marker, options)?
    } else {
        open_exclusive(directory, &mut lock, options)?
    };
    engine
        .map(|(engine, marker)| start(engine, directory, marker, options, Some(Location::Directory(lock))))
        .transpose()
}

fn start(
    engine: Box<dyn Engine>,
    directory: &Directory,
    marker: Marker,
    options: &Options,
    location: Option<Location>,
) -> Result<Arc<Instance>> {
    Instance::start(Box::new(Guarded::new(engine, directory, marker)?), marker.engine, options, location)
}

type Opened = Option<(Box<dyn Engine>, Marker)>;

fn open_shared(directory: &Directory, lock: &mut Lock, marker: Marker, options: &Options) -> Result<Opened> {
    if !directory.try_lock(lock, LockMode::Shared)? || directory.inspect()? != Some(marker) {
        return Ok(None);
    }
    if marker.multi_process {
        match engines::open_multi_process(&directory.disk, options) {
            // Its last writer was killed. A reader can repair it only in memory, so none may write meanwhile.
            Err(Error::Engine(EngineError::Busy)) if options.read_only => {
                if !directory.try_lock(lock, LockMode::ExclusiveReadOnly)?
                    || directory.inspect()? != Some(marker)
                {
                    return Ok(None);
                }
            }
            opened => return Ok(Some((opened?, marker))),
        }
    }
    Ok(Some((engines::open(marker.engine, &directory.disk, false, options)?, marker)))
}

fn open_exclusive(directory: &Directory, lock: &mut Lock, options: &Options) -> Result<Opened> {
    if !directory.try_lock(lock, LockMode::Exclusive)? {
        return Ok(None);
    }
    // Only now can nobody else be making or changing the marker.
    let found = directory.inspect()?;
    let unmarked = if found.is_none() { directory.unmarked_engine(options)? } else { None };
    let marker = wanted(found.or(unmarked.map(|kind| Marker::new(kind, false))), options)?;
    let is_new = found.is_none() && unmarked.is_none();
    // `lsm` never replaces a store that it finds, and may still have to sync its name.
    let create = is_new || unmarked == Some(EngineKind::Lsm);
    if found.is_none() && options.restoring && (is_new || directory.is_unfinished()?) {
        // The importer has the marker written. Until then nobody could share the database.
        directory.mark_unfinished()?;
        let engine = engines::open(marker.engine, &directory.disk, create, options)?;
        return Ok(Some((engine, Marker::new(marker.engine, false))));
    }
    if is_new {
        directory.begin_creation()?;
    }
    if marker.multi_process {
        if found != Some(marker) {
            engines::settle_btree(&directory.disk, create, options)?;
            directory.write_marker(marker)?;
        }
        return open_shared(directory, lock, marker, options);
    }
    if found.is_some_and(|found| found != marker) {
        directory.write_marker(marker)?;
    }
    let engine = engines::open(marker.engine, &directory.disk, create, options)?;
    if found.is_none() {
        directory.write_marker(marker)?;
    }
    Ok(Some((engine, marker)))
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
    directory.remove(lock)
}
