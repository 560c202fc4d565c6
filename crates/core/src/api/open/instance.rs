//! A running database. A process has one for each directory or server table, however many handles,
//! threads and paths lead to it.

use std::sync::Arc;
use std::thread::JoinHandle;

use cairnkv_engine::{Engine, Sharing};
use parking_lot::Mutex;

use super::directory::Lock;
use crate::options::{EngineKind, Options};
use crate::runtime::inner::DatabaseInner;
use crate::runtime::writer;
use crate::{Error, Result};

/// The instances that further handles can join. One leaves the list before it starts to close, so
/// an `open` that comes meanwhile waits for its lock as it would for another process's.
static OPEN: Mutex<Vec<Arc<Instance>>> = Mutex::new(Vec::new());

/// What tells an instance's storage from any other.
#[derive(PartialEq)]
pub enum Home {
    Directory(Lock),
    /// The whole URL counts, so that a wrong password is not let in by an earlier, right one.
    Server {
        url: String,
        table: String,
    },
}

pub struct Instance {
    pub shared: Arc<DatabaseInner>,
    running: Mutex<Option<Running>>,
}

struct Running {
    handles: usize,
    writer: JoinHandle<()>,
    home: Option<Home>,
}

impl Instance {
    /// Adds a handle to the instance at `home`, if this process has one that can serve `options`.
    pub fn join(home: &Home, options: &Options) -> Option<Arc<Self>> {
        let serves = |shared: &DatabaseInner| {
            let same_mode =
                |wanted| shared.is_remote() || wanted == (shared.context.sharing == Sharing::Processes);
            (options.read_only || !shared.read_only) && options.multi_process.is_none_or(same_mode)
        };
        OPEN.lock().iter().filter(|instance| serves(&instance.shared)).find_map(|instance| {
            let mut running = instance.running.lock();
            running.as_mut().filter(|running| running.home.as_ref() == Some(home))?.handles += 1;
            Some(instance.clone())
        })
    }

    pub fn start(
        engine: Box<dyn Engine>,
        kind: EngineKind,
        options: &Options,
        home: Option<Home>,
    ) -> Result<Arc<Self>> {
        let shared =
            Arc::new(DatabaseInner::new(engine, kind, options.read_only, options.record_cache_bytes()));
        // A damaged catalog is reported by `open`, not by whichever call comes first.
        let is_logged = shared.latest().map_err(Error::of_own_snapshot)?.meta.log_keep_ms > 0;
        if shared.is_shared() && !is_logged && !options.read_only {
            writer::start_log(&shared)?;
        }
        let listed = home.is_some();
        let running = Running { handles: 1, writer: writer::spawn(shared.clone())?, home };
        let instance = Arc::new(Self { shared, running: Mutex::new(Some(running)) });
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

        self.shared.queue.close();
        let joined = running.writer.join().map_err(|_| Error::Internal("the writer panicked".into()));
        self.shared.release_latest();
        let closed = self.shared.engine.close();
        drop(running.home);
        joined.and(closed.map_err(Error::from))
    }
}
