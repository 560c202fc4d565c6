/// Hints that the memory at `address` will be read soon. Any address will do.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    // SAFETY: a prefetch reads nothing that the program can see, and never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Like [`prefetch`], for `bytes` from `start` on.
#[inline]
pub fn prefetch_span<T>(start: *const T, bytes: usize) {
    const CACHE_LINE_BYTES: usize = 64;
    for offset in (0..bytes).step_by(CACHE_LINE_BYTES) {
        prefetch(start.wrapping_byte_add(offset));
    }
}
