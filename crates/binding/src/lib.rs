//! The addon: moves bytes, handles and errors between JavaScript and the core.
//!
//! Each copy of the JavaScript module attaches a port, with two scratch buffers. It writes a
//! request into one, makes a call that passes only numbers, and reads the response from the other.
//! `src/native/` is the other half of this crate.

mod allocator;
mod commit_counts;
mod dispatch;
#[cfg(target_os = "linux")]
mod fsync;
mod objects;
mod port;
mod protocol;
mod read_ahead;
mod reads;
mod replies;
mod request;
mod serial_queue;
mod stamp;

use std::sync::Once;

use napi::Env;
use napi::bindgen_prelude::{Buffer, BufferSlice, Function};
use napi_derive::napi;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

/// A panic, which is how redb and fjall meet some damage, is caught and becomes an error with the same
/// text, so printing it is noise. The hook is this library's own: other addons keep theirs.
fn silence_panics() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        if std::env::var_os("RUST_BACKTRACE").is_none() {
            std::panic::set_hook(Box::new(|_| {}));
        }
    });
}

/// Opens a port on this thread. `on_replies` is called when `collect` has replies to give.
#[napi(catch_unwind)]
pub fn attach(env: Env, input: Buffer, output: Buffer, on_replies: Function<(), ()>) -> napi::Result<u32> {
    silence_panics();
    let waker = || on_replies.build_threadsafe_function().weak::<true>().build();
    let port = port::attach(input, output, [waker()?, waker()?]);
    // Hooks run newest first, so this one runs before Node frees the wakers.
    env.add_env_cleanup_hook(port, port::detach)?;
    Ok(port)
}

/// The counts of commits that the core keeps, as an `ArrayBuffer`, or null if the host cannot share memory.
#[napi(catch_unwind)]
pub fn commit_counts(env: &Env) -> Option<napi::sys::napi_value> {
    commit_counts::share(env)
}

/// Runs the request in the first `len` bytes of the port's input.
/// Returns the length of the response in its output, or a negative status.
#[napi(catch_unwind)]
pub fn call(port: u32, len: u32) -> napi::Result<i32> {
    port::with(port, |port| port.call(None, len as usize))
}

/// Like `call`, for a request in a buffer of its own.
#[napi(catch_unwind)]
pub fn call_with(port: u32, request: &[u8], len: u32) -> napi::Result<i32> {
    port::with(port, |port| port.call(Some(request), len as usize))
}

/// Moves the replies that have arrived to the port's output, and answers as `call` does.
#[napi(catch_unwind)]
pub fn collect(port: u32) -> napi::Result<i32> {
    port::with(port, port::Port::collect)
}

/// A copy of the last response, when it was an error or did not fit the output.
#[napi(catch_unwind)]
pub fn take(env: &Env, port: u32) -> napi::Result<BufferSlice<'_>> {
    BufferSlice::copy_from(env, port::with(port, port::Port::take)?)
}
