//! A file as read-only memory.

use std::{fs, io};

use memmap2::{MmapOptions, MmapRaw};

use super::bus_error::Guard;

/// A read-only map of a file. It shows later writes to the file.
///
/// Where the file is cut short or the disk fails under it, the bytes read as zeros and the map is lost. So
/// ask [`Map::is_lost`] after reading.
pub struct Map {
    /// Dropped first, since the addresses may be given to someone else once they are unmapped.
    guard: Guard,
    memory: MmapRaw,
}

impl Map {
    pub(super) fn new(file: &fs::File, bytes: u64) -> io::Result<Self> {
        // Unix can map beyond the end of a file, so one map serves while the file grows.
        let bytes = if cfg!(unix) { bytes.next_power_of_two().saturating_mul(2) } else { bytes };
        let bytes = usize::try_from(bytes).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let memory = MmapOptions::new().len(bytes).map_raw_read_only(file)?;
        Ok(Self { guard: Guard::new(memory.as_ptr() as usize, bytes)?, memory })
    }

    /// How many bytes it spans, which may be more than the file has.
    pub(crate) fn capacity(&self) -> u64 {
        self.memory.len() as u64
    }

    /// The caller must keep every writer away from these bytes for as long as it holds them.
    #[inline]
    #[allow(unsafe_code)]
    pub(crate) fn get(&self, offset: u64, bytes: usize) -> Option<&[u8]> {
        if offset.checked_add(bytes as u64)? > self.capacity() {
            return None;
        }
        // SAFETY: the range lies inside the map, which lives as long as `self`, and the guard keeps it readable.
        // Only damage from outside changes it, and any bytes are valid for a reader that checks its bounds.
        Some(unsafe { std::slice::from_raw_parts(self.memory.as_ptr().add(offset as usize), bytes) })
    }

    /// Whether any read so far may have seen zeros in place of the file.
    #[inline]
    pub(crate) fn is_lost(&self) -> bool {
        self.guard.has_faulted()
    }
}
