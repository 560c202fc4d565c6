//! A running database. A process has one for each directory or server table, however many handles,
//! threads and paths lead to it, and a second if it opens for writing what it had open read-only.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use cairnkv_engine::Engine;
use parking_lot::Mutex;

use super::directory::Lock;
use crate::options::{EngineKind, Options};
use crate::runtime::inner::DatabaseInner;
use crate::runtime::writer;
use crate::{Error, Result};

/// The instances that further handles can join. One leaves the list before it starts to close, so
/// an `open` that comes meanwhile waits for its lock as it would for another process's.
static OPEN: Mutex<Vec<Arc<Instance>>> = Mutex::new(Vec::new());

/// Identifies an instance's storage.
pub enum Location {
    Directory {
        lock: Lock,
        /// As the marker said.
        multi_process: bool,
    },
    /// The whole URL counts, so that a wrong password is not let in by an earlier, right one.
    Server { url: String, table: String },
}

pub struct Instance {
    pub db: Arc<DatabaseInner>,
    /// Whether several processes may write. A read-only engine follows other processes in either mode.
    pub multi_process: bool,
    running: Mutex<Option<Running>>,
}

struct Running {
    handles: usize,
    writer: JoinHandle<()>,
    location: Option<Location>,
}

impl Instance {
    /// Adds a handle to the instance whose location `is_wanted`, if this process has one that can serve `options`.
    pub fn join(is_wanted: impl Fn(&Location) -> bool, options: &Options) -> Option<Arc<Self>> {
        let serves = |Self { db, multi_process, .. }: &Self| {
            let same_mode = |wanted| db.is_remote() || wanted == *multi_process;
            options.read_only || !db.read_only && options.multi_process.is_none_or(same_mode)
        };
        OPEN.lock().iter().filter(|instance| serves(instance)).find_map(|instance| {
            let mut running = instance.running.lock();
            running.as_mut().filter(|running| running.location.as_ref().is_some_and(&is_wanted))?.handles +=
                1;
            Some(instance.clone())
        })
    }

    pub fn start(
        engine: Box<dyn Engine>,
        kind: EngineKind,
        options: &Options,
        location: Option<Location>,
    ) -> Result<Arc<Self>> {
        let db = Arc::new(DatabaseInner::new(engine, kind, options.read_only, options.record_cache(kind)));
        // A damaged catalog is reported by `open`, not by whichever call comes first.
        let is_logged = db.latest().map_err(Error::of_own_snapshot)?.meta.log_keep_ms > 0;
        if db.is_shared() && !is_logged && !options.read_only {
            writer::start_log(
                &db,
                Duration::from_millis(options.lock_timeout).saturating_sub(options.waited),
            )?;
        }
        let multi_process = match location {
            Some(Location::Directory { multi_process, .. }) => multi_process,
            _ => db.is_shared(),
        };
        let listed = location.is_some();
        let running = Running { handles: 1, writer: writer::spawn(db.clone())?, location };
        let instance = Arc::new(Self { db, multi_process, running: Mutex::new(Some(running)) });
        if listed {
            OPEN.lock().push(instance.clone());
        }
        Ok(instance)
    }

    /// Gives up one handle, and closes the database with the last.
    pub fn release(self: Arc<Self>) -> Result<()> {
        let mut open = OPEN.lock();
        let last = self.running.lock().take_if(|running| {
            running.handles -= 1;
            running.handles == 0
        });
        let Some(running) = last else { return Ok(()) };
        open.retain(|instance| !Arc::ptr_eq(instance, &self));
        drop(open);

        self.db.context.trainer.close();
        self.db.queue.close();
        let joined = running.writer.join().map_err(|_| Error::Internal("the writer panicked".into()));
        self.db.release_latest();
        let closed = self.db.engine.close();
        drop(running.location);
        joined.and(closed.map_err(Error::from))
    }
}
