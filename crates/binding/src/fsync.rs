//! fjall syncs directories itself, and fails where the file system cannot. It has no option for that,
//! so `build.rs` has the linker send this library's own calls of `fsync` here. The host's are untouched.
#![allow(unsafe_code, reason = "the linker's symbols are reached by name")]

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, fstat};
use rustix::io::Errno;

// SAFETY: under `--wrap=fsync` this is the C library's `fsync`, which takes any number.
unsafe extern "C" {
    safe fn __real_fsync(descriptor: c_int) -> c_int;
}

// SAFETY: only `--wrap=fsync` gives the name a meaning, and the signature is that of `fsync`.
#[unsafe(no_mangle)]
extern "C" fn __wrap_fsync(descriptor: c_int) -> c_int {
    let outcome = __real_fsync(descriptor);
    let failure = (outcome != 0).then(|| Errno::from_io_error(&std::io::Error::last_os_error())).flatten();
    if !matches!(failure, Some(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS)) {
        return outcome;
    }
    // SAFETY: the caller keeps it open for this call, and one that is not open gives `EBADF` above.
    let file = unsafe { BorrowedFd::borrow_raw(descriptor) };
    if fstat(file).is_ok_and(|found| FileType::from_raw_mode(found.st_mode).is_dir()) { 0 } else { outcome }
}
