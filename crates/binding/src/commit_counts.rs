//! Shows JavaScript the core's counts of commits, in place.
#![allow(unsafe_code, reason = "napi-rs silently copies a buffer that the host will not share")]

use std::ptr;

use cairnkv_core::COMMIT_COUNTS;
use napi::{Env, sys};

/// An `ArrayBuffer`, or `None` in a host that allows no outside memory, such as Electron.
pub fn share(env: &Env) -> Option<sys::napi_value> {
    let (data, len) = (COMMIT_COUNTS.as_ptr().cast_mut().cast(), size_of_val(&COMMIT_COUNTS));
    let mut buffer = ptr::null_mut();
    // SAFETY: `env` is that of the current call. The memory is static, so it needs no finalizer and outlives
    // the buffer. It consists of atomics, and JavaScript only reads it, with `Atomics.load`.
    let status = unsafe {
        sys::napi_create_external_arraybuffer(env.raw(), data, len, None, ptr::null_mut(), &mut buffer)
    };
    (status == sys::Status::napi_ok).then_some(buffer)
}
