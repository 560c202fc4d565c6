//! The writer's inbox: first in, first out, with a cap on the bytes that wait.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::available_parallelism;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::runtime::commit::{Commit, Deadline};
use crate::{Error, Result, limits};

/// A group stops growing here, which bounds how long its first commit waits for its last.
const GROUP_BYTES: usize = 4 << 20;
/// How long the writer spins for the next commit. Waking it costs a system call and a wait for a core.
const SPIN_BEFORE_SLEEP: Duration = Duration::from_micros(200);

/// With one core, spinning would only delay the thread that makes the next commit.
static HAS_CORES: LazyLock<bool> =
    LazyLock::new(|| available_parallelism().is_ok_and(|cores| cores.get() > 1));

/// How soon the last commit followed the answer to the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// Within [`SPIN_BEFORE_SLEEP`], as when a program awaits one write after another.
    Quick,
    Slow,
}

/// Work that runs on the writer's thread, after everything queued before it and with no commit in progress.
/// It gets an error instead if its deadline passes behind commits that wait for another process.
pub type Task<C> = Box<dyn FnOnce(Result<&C>) + Send>;

pub enum Work<C> {
    Group(Vec<Commit>),
    Task(Task<C>),
    Nothing,
    Stop,
}

enum Job<C> {
    Commit(Commit),
    Task(Task<C>, Deadline),
}

/// `C` is what the writer passes to a [`Task`].
pub struct Queue<C> {
    inbox: Mutex<Inbox<C>>,
    arrived: Condvar,
    pending_bytes: AtomicUsize,
    is_nudged: AtomicBool,
}

struct Inbox<C> {
    jobs: VecDeque<Job<C>>,
    closed: bool,
}

impl<C> Default for Queue<C> {
    fn default() -> Self {
        let inbox = Mutex::new(Inbox { jobs: VecDeque::new(), closed: false });
        Self {
            inbox,
            arrived: Condvar::new(),
            pending_bytes: AtomicUsize::new(0),
            is_nudged: AtomicBool::new(false),
        }
    }
}

impl<C> Queue<C> {
    /// Refuses `bytes` more unless they fit. A lone commit always does.
    pub fn check_room(&self, bytes: usize) -> Result<()> {
        let pending = self.pending_bytes();
        if pending > 0 && bytes > 0 && pending + bytes > limits::PENDING_BYTES {
            Err(Error::Overloaded { pending })
        } else {
            Ok(())
        }
    }

    pub fn commit(&self, commit: Commit) -> Result<()> {
        self.push(commit.bytes(), Job::Commit(commit))
    }

    pub fn task(&self, deadline: Deadline, task: impl FnOnce(Result<&C>) + Send + 'static) -> Result<()> {
        self.push(0, Job::Task(Box::new(task), deadline))
    }

    /// Wakes the writer without giving it a job.
    pub fn nudge(&self) {
        if !self.is_nudged.swap(true, AcqRel) {
            // The writer holds the lock from its look at the flag until it sleeps.
            drop(self.inbox.lock());
            self.arrived.notify_one();
        }
    }

    /// Whether there has been a nudge since the last call.
    pub(super) fn take_nudge(&self) -> bool {
        self.is_nudged.load(Relaxed) && self.is_nudged.swap(false, AcqRel)
    }

    fn push(&self, bytes: usize, job: Job<C>) -> Result<()> {
        let mut inbox = self.inbox.lock();
        if inbox.closed {
            return Err(Error::CLOSED);
        }
        // An empty commit is how a handle waits for its earlier ones, so it is never refused.
        if matches!(&job, Job::Commit(commit) if !commit.ops.is_empty()) {
            self.check_room(bytes)?;
        }
        self.pending_bytes.fetch_add(bytes, Relaxed);
        inbox.jobs.push_back(job);
        drop(inbox);
        self.arrived.notify_one();
        Ok(())
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes.load(Relaxed)
    }

    /// Refuses further jobs. Those that were accepted are still done.
    pub fn close(&self) {
        self.inbox.lock().closed = true;
        self.arrived.notify_one();
    }

    pub(super) fn finished(&self, bytes: usize) {
        self.pending_bytes.fetch_sub(bytes, Relaxed);
    }

    /// Returns a group that could not begin to the head of the queue.
    pub(super) fn put_back(&self, group: Vec<Commit>) {
        let mut inbox = self.inbox.lock();
        group.into_iter().rev().for_each(|commit| inbox.jobs.push_front(Job::Commit(commit)));
    }

    /// Removes the commits whose deadline has passed, and such tasks as would go on waiting behind the others.
    pub(super) fn take_overdue(&self, now: Instant) -> (Vec<Commit>, Vec<Task<C>>) {
        let (mut commits, mut tasks, mut is_behind_commit) = (Vec::new(), Vec::new(), false);
        let jobs = &mut self.inbox.lock().jobs;
        for _ in 0..jobs.len() {
            match jobs.pop_front() {
                Some(Job::Commit(commit)) if commit.deadline.has_passed(now) => commits.push(commit),
                Some(Job::Task(task, deadline)) if is_behind_commit && deadline.has_passed(now) => {
                    tasks.push(task)
                }
                job => {
                    is_behind_commit |= matches!(job, Some(Job::Commit(_)));
                    jobs.extend(job);
                }
            }
        }
        (commits, tasks)
    }

    /// The next piece of work, or [`Work::Nothing`] at `deadline` or after a nudge.
    pub(super) fn next(&self, deadline: Instant, pace: &mut Pace) -> Work<C> {
        let idle_since = Instant::now();
        let awake_until = deadline.min(idle_since + SPIN_BEFORE_SLEEP);
        let is_nudged = || self.is_nudged.load(Relaxed);
        while *pace == Pace::Quick
            && self.pending_bytes() == 0
            && !is_nudged()
            && Instant::now() < awake_until
        {
            // Yielding would hand a checkpoint the core for a whole time slice.
            std::hint::spin_loop();
        }
        let mut inbox = self.inbox.lock();
        if inbox.jobs.is_empty() && !inbox.closed && !is_nudged() {
            self.arrived.wait_until(&mut inbox, deadline);
        }
        *pace = match inbox.jobs.front() {
            Some(Job::Commit(next))
                if next.deadline.accepted < idle_since + SPIN_BEFORE_SLEEP && *HAS_CORES =>
            {
                Pace::Quick
            }
            _ => Pace::Slow,
        };
        let (mut group, mut bytes) = (Vec::new(), 0);
        while bytes < GROUP_BYTES {
            match inbox.jobs.pop_front() {
                Some(Job::Commit(commit)) => {
                    bytes += commit.bytes();
                    group.push(commit);
                }
                Some(Job::Task(task, _)) if group.is_empty() => return Work::Task(task),
                Some(task) => {
                    inbox.jobs.push_front(task);
                    break;
                }
                None => {
                    inbox.jobs.shrink_to(4096);
                    break;
                }
            }
        }
        match (group.is_empty(), inbox.closed) {
            (false, _) => Work::Group(group),
            (true, false) => Work::Nothing,
            (true, true) => Work::Stop,
        }
    }
}
