//! Keeps a fault in one of our maps from killing the process.
//!
//! Unix raises SIGBUS at a read of a mapped page that the file no longer has, or that the disk cannot deliver.
//! The handler notes the fault and puts zeros there. Any other SIGBUS goes to the handler that was there before.

pub(super) use platform::Guard;

#[cfg(unix)]
#[allow(unsafe_code)]
mod platform {
    use std::ffi::{c_int, c_void};
    use std::sync::OnceLock;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
    use std::sync::atomic::{AtomicBool, AtomicUsize, fence};
    use std::{io, iter, mem, ptr};

    use parking_lot::Mutex;

    /// The addresses of one map. Entries are reused and never freed, so the handler needs no lock.
    struct Entry {
        /// Odd while the entry is in use. It tells the handler that `start` and `bytes` belong together.
        generation: AtomicUsize,
        start: AtomicUsize,
        bytes: AtomicUsize,
        has_faulted: AtomicBool,
        next: OnceLock<&'static Entry>,
    }

    static FIRST: OnceLock<&'static Entry> = OnceLock::new();
    static PREVIOUS_ACTION: OnceLock<libc::sigaction> = OnceLock::new();
    static PAGE_BYTES: AtomicUsize = AtomicUsize::new(0);
    /// Held while an entry is claimed. It says whether the handler is installed.
    static IS_INSTALLED: Mutex<bool> = Mutex::new(false);

    impl Entry {
        fn leak() -> &'static Self {
            let [generation, start, bytes] = [0; 3].map(AtomicUsize::new);
            Box::leak(Box::new(Self {
                generation,
                start,
                bytes,
                has_faulted: false.into(),
                next: OnceLock::new(),
            }))
        }

        fn holds(&self, address: usize) -> bool {
            let generation = self.generation.load(SeqCst);
            generation % 2 == 1
                && address.wrapping_sub(self.start.load(SeqCst)) < self.bytes.load(SeqCst)
                && self.generation.load(SeqCst) == generation
        }
    }

    /// Guards a range of addresses until it is dropped.
    pub struct Guard(&'static Entry);

    impl Guard {
        pub fn new(start: usize, bytes: usize) -> io::Result<Self> {
            let mut is_installed = IS_INSTALLED.lock();
            if !*is_installed {
                install()?;
                *is_installed = true;
            }
            let mut entry = *FIRST.get_or_init(Entry::leak);
            while entry.generation.load(SeqCst) % 2 == 1 {
                entry = entry.next.get_or_init(Entry::leak);
            }
            entry.start.store(start, SeqCst);
            entry.bytes.store(bytes, SeqCst);
            entry.has_faulted.store(false, SeqCst);
            entry.generation.fetch_add(1, SeqCst);
            Ok(Self(entry))
        }

        #[inline]
        pub fn has_faulted(&self) -> bool {
            // Keeps the reads of the map ahead of this load.
            fence(Acquire);
            self.0.has_faulted.load(Relaxed)
        }
    }

    impl Drop for Guard {
        fn drop(&mut self) {
            self.0.generation.fetch_add(1, SeqCst);
        }
    }

    fn install() -> io::Result<()> {
        let check = |status| if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
        // SAFETY: zeros are a valid `sigaction` and `Dl_info`, and every pointer is to a live local or null.
        unsafe {
            PAGE_BYTES.store(libc::sysconf(libc::_SC_PAGESIZE) as usize, SeqCst);
            // Node unloads an addon with the last thread that loaded it, and the handler must outlive that.
            let mut library: libc::Dl_info = mem::zeroed();
            if libc::dladdr(on_bus_error as *const c_void, &mut library) != 0 {
                libc::dlopen(library.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
            }
            let mut action: libc::sigaction = mem::zeroed();
            check(libc::sigaction(libc::SIGBUS, ptr::null(), &mut action))?;
            PREVIOUS_ACTION.get_or_init(|| action);
            action.sa_sigaction = on_bus_error as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
            check(libc::sigaction(libc::SIGBUS, &action, ptr::null_mut()))
        }
    }

    /// It takes no lock and allocates nothing, as a signal handler must not.
    extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
        // SAFETY: the kernel passes a valid `info` to a handler that has `SA_SIGINFO`.
        let (code, address) = unsafe { ((*info).si_code, (*info).si_addr() as usize) };
        let mut entries = iter::successors(FIRST.get(), |entry| entry.next.get());
        // A signal that a process sent has no address.
        if code > 0
            && let Some(entry) = entries.find(|entry| entry.holds(address))
        {
            entry.has_faulted.store(true, SeqCst);
            let bytes = PAGE_BYTES.load(SeqCst);
            let page = (address - address % bytes) as *mut c_void;
            let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
            // SAFETY: the page is part of our own map, which the faulting thread is borrowing.
            if unsafe { libc::mmap(page, bytes, libc::PROT_READ, flags, -1, 0) } == page {
                return;
            }
        }
        let Some(previous) = PREVIOUS_ACTION.get() else { return };
        // SAFETY: the previous handler is called with the signature that its flags declare.
        unsafe {
            match previous.sa_sigaction {
                libc::SIG_DFL | libc::SIG_IGN => {
                    libc::sigaction(signal, previous, ptr::null_mut());
                    libc::raise(signal);
                }
                handler if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                    type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
                    mem::transmute::<usize, Handler>(handler)(signal, info, context);
                }
                handler => mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
            }
        }
    }
}

/// Windows refuses to cut a file that is mapped.
#[cfg(not(unix))]
mod platform {
    pub struct Guard;

    impl Guard {
        pub fn new(_start: usize, _bytes: usize) -> std::io::Result<Self> {
            Ok(Self)
        }

        pub fn has_faulted(&self) -> bool {
            false
        }
    }
}
