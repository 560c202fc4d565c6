//! One page of atomic words that several processes can map, with a way to sleep until it changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;
use std::{fs, io};

use memmap2::{MmapOptions, MmapRaw};

/// The size of the memory, and of the file behind it.
pub const SHARED_BYTES: usize = size_of::<Page>();

#[repr(C)]
struct Page {
    events: [AtomicU32; 16],
    words: [AtomicU64; 504],
}

enum Backing {
    Heap(Box<Page>),
    Mapped(MmapRaw),
}

/// Clones share the memory. Memory that was mapped for reading must only be loaded from and waited on.
#[derive(Clone)]
pub struct SharedMemory(Arc<Backing>);

impl SharedMemory {
    /// Zeroed memory that no other process can reach.
    pub fn private() -> Self {
        let page = Page { events: Default::default(), words: std::array::from_fn(|_| AtomicU64::new(0)) };
        Self(Arc::new(Backing::Heap(Box::new(page))))
    }

    pub(super) fn map(file: &fs::File, writable: bool) -> io::Result<Self> {
        if file.metadata()?.len() < SHARED_BYTES as u64 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut options = MmapOptions::new();
        options.len(SHARED_BYTES);
        let map = if writable { options.map_raw(file) } else { options.map_raw_read_only(file) }?;
        Ok(Self(Arc::new(Backing::Mapped(map))))
    }

    #[inline]
    #[allow(unsafe_code)]
    fn page(&self) -> &Page {
        match &*self.0 {
            Backing::Heap(page) => page,
            // SAFETY: the map is aligned to a page, has the length of a `Page`, and lives as long as `self`.
            // A `Page` holds only atomics, for which any bytes are valid and which others may change.
            Backing::Mapped(map) => unsafe { &*map.as_ptr().cast::<Page>() },
        }
    }

    /// The words, whose meaning is up to the caller.
    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        &self.page().words
    }

    /// How often `event`, a number below 16, has been signalled. Read it before checking what to wait for.
    pub fn count(&self, event: usize) -> u32 {
        self.page().events[event].load(SeqCst)
    }

    /// Counts `event`, and wakes whoever waits for it in any process.
    pub fn signal(&self, event: usize) {
        self.page().events[event].fetch_add(1, SeqCst);
        self.wake(event);
    }

    /// Wakes whoever waits for `event`, without counting it.
    pub fn wake(&self, event: usize) {
        platform::wake(&self.page().events[event]);
    }

    /// Sleeps while the count of `event` is `seen`, for at most `timeout`. It may return early.
    pub fn wait(&self, event: usize, seen: u32, timeout: Duration) {
        platform::wait(&self.page().events[event], seen, timeout);
    }
}

#[cfg(target_os = "linux")]
mod platform {
    use rustix::thread::futex::{self, Flags, Timespec};

    use super::{AtomicU32, Duration};

    pub fn wake(counter: &AtomicU32) {
        // A waiter that is missed wakes at its timeout.
        let _ = futex::wake(counter, Flags::empty(), i32::MAX as u32);
    }

    pub fn wait(counter: &AtomicU32, seen: u32, timeout: Duration) {
        // The errors say that the count differs, that the time is up, or that a signal came.
        let _ = futex::wait(counter, Flags::empty(), seen, Timespec::try_from(timeout).ok().as_ref());
    }
}

/// Other systems have no public way to wait for an address in another process, so waiters poll.
#[cfg(not(target_os = "linux"))]
mod platform {
    use super::{AtomicU32, Duration, SeqCst};

    const FIRST_PAUSE: Duration = Duration::from_micros(50);
    const LONGEST_WAIT: Duration = Duration::from_millis(10);

    pub fn wake(_: &AtomicU32) {}

    pub fn wait(counter: &AtomicU32, seen: u32, timeout: Duration) {
        let (mut left, mut pause) = (timeout.min(LONGEST_WAIT), FIRST_PAUSE);
        while !left.is_zero() && counter.load(SeqCst) == seen {
            std::thread::sleep(pause.min(left));
            (left, pause) = (left.saturating_sub(pause), 2 * pause);
        }
    }
}
