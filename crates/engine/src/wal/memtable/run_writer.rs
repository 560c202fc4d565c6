//! Packs changes that come in key order into a [`Run`].

use std::hash::Hasher as _;
use std::io;
use std::sync::Arc;

use super::run::{FIRST_LARGE, KEYS_PER_FENCE, REMOVAL, Run, Storage, Value, entry_checksum};
use super::sorted_map::{KeyPrefix, prefix_of};
use crate::checksum::Hasher;
use crate::disk::File;
use crate::wal::bloom::Bloom;
use crate::wal::shared_slice::SharedSlice;

/// A get asks the filter of every run, so each has room for more keys than it holds and is seldom wrong.
const FILTER_ROOM: f64 = 1.6;

pub(super) struct RunWriter {
    /// The bytes after the `flushed` ones.
    buffer: Vec<u8>,
    flushed: usize,
    checksum: Hasher,
    offsets: Vec<u64>,
    fences: Vec<KeyPrefix>,
    filter: Bloom,
    large_values: Vec<SharedSlice>,
}

impl RunWriter {
    pub fn new(most_keys: usize, buffer_bytes: usize) -> Self {
        Self {
            buffer: Vec::with_capacity(buffer_bytes),
            flushed: 0,
            checksum: Hasher::new(),
            offsets: Vec::with_capacity(most_keys),
            fences: Vec::with_capacity(most_keys.div_ceil(KEYS_PER_FENCE)),
            filter: Bloom::new((most_keys as f64 * FILTER_ROOM) as usize),
            large_values: Vec::new(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.flushed + self.buffer.len()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.len()
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: Value<'_>) {
        if self.offsets.len().is_multiple_of(KEYS_PER_FENCE) {
            self.fences.push(prefix_of(key));
        }
        self.offsets.push(self.bytes() as u64);
        self.filter.insert(Bloom::hash(key));
        let (tag, inline) = match value {
            Value::Removed => (REMOVAL, &[][..]),
            Value::Inline(value) => (value.len() as u32, value),
            Value::Large(value) => {
                self.large_values.push(value.clone());
                (FIRST_LARGE + (self.large_values.len() - 1) as u32, &[][..])
            }
        };
        let checksum = entry_checksum(self.offsets.len() - 1, key, tag);
        self.buffer.extend_from_slice([key.len() as u32, tag, checksum].map(u32::to_ne_bytes).as_flattened());
        self.buffer.extend_from_slice(key);
        self.buffer.extend_from_slice(inline);
    }

    /// Moves the buffer to `file`, after which only [`RunWriter::finish_in`] can end the run.
    pub fn flush(&mut self, file: &dyn File) -> io::Result<()> {
        file.write(self.flushed as u64, &self.buffer)?;
        self.checksum.write(&self.buffer);
        self.flushed += self.buffer.len();
        self.buffer.clear();
        Ok(())
    }

    /// Ends a run that was never flushed. It stays in memory if there is no file, or the file fails.
    pub fn finish(mut self, file: Option<Arc<dyn File>>) -> Run {
        self.append_offsets();
        let storage = file.and_then(|file| self.store_in(&*file).ok()).unwrap_or_else(|| {
            self.buffer.shrink_to_fit();
            Storage::Memory(std::mem::take(&mut self.buffer))
        });
        self.into_run(storage)
    }

    pub fn finish_in(mut self, file: &dyn File) -> io::Result<Run> {
        self.append_offsets();
        let storage = self.store_in(file)?;
        Ok(self.into_run(storage))
    }

    fn append_offsets(&mut self) {
        self.buffer.extend(self.offsets.iter().flat_map(|offset| offset.to_ne_bytes()));
    }

    /// The map outlives the handle, so a run takes no descriptor.
    fn store_in(&mut self, file: &dyn File) -> io::Result<Storage> {
        file.write(self.flushed as u64, &self.buffer)?;
        self.checksum.write(&self.buffer);
        let bytes = self.bytes();
        Ok(Storage::Mapped { map: file.map(bytes as u64)?, bytes, checksum: self.checksum.finish() })
    }

    fn into_run(self, storage: Storage) -> Run {
        let Self { offsets, fences, filter, large_values, .. } = self;
        Run { storage, keys: offsets.len(), fences, filter, large_values, is_malformed: false.into() }
    }
}
