//! Writes held in memory over a file that must not, or cannot, take them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use crate::disk::File;

const BLOCK_BYTES: usize = 4096;

pub(super) struct Overlay {
    /// Whole blocks by their offset.
    blocks: BTreeMap<u64, Vec<u8>>,
    size: u64,
    /// The file shows through below this offset. Above it, what was not written is zero.
    file_end: u64,
}

/// Splits `length` bytes at `offset` into (block offset, range in the block, range in the bytes).
fn split_into_blocks(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let inside = (position % BLOCK_BYTES as u64) as usize;
        let count = (BLOCK_BYTES - inside).min(length - done);
        done += count;
        (count > 0).then(|| (position - inside as u64, inside..inside + count, done - count..done))
    })
}

impl Overlay {
    pub fn new(size: u64) -> Self {
        Self { blocks: BTreeMap::new(), size, file_end: size }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    fn read_below(&self, file: &dyn File, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let stored = self.file_end.saturating_sub(offset).min(out.len() as u64) as usize;
        out[stored..].fill(0);
        if stored == 0 { Ok(()) } else { file.read(offset, &mut out[..stored]) }
    }

    pub fn read(&self, file: &dyn File, offset: u64, out: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(out.len() as u64) > self.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.read_below(file, offset, out)?;
        for (start, in_block, in_bytes) in split_into_blocks(offset, out.len()) {
            if let Some(block) = self.blocks.get(&start) {
                out[in_bytes].copy_from_slice(&block[in_block]);
            }
        }
        Ok(())
    }

    pub fn write(&mut self, file: &dyn File, offset: u64, data: &[u8]) -> io::Result<()> {
        for (start, in_block, in_bytes) in split_into_blocks(offset, data.len()) {
            let mut block = self.blocks.remove(&start).unwrap_or_default();
            if block.is_empty() {
                block.resize(BLOCK_BYTES, 0);
                if in_block.len() < BLOCK_BYTES {
                    self.read_below(file, start, &mut block)?;
                }
            }
            block[in_block].copy_from_slice(&data[in_bytes]);
            self.blocks.insert(start, block);
        }
        self.size = self.size.max(offset + data.len() as u64);
        Ok(())
    }

    pub fn resize(&mut self, size: u64) {
        self.blocks.split_off(&size);
        let inside = size % BLOCK_BYTES as u64;
        if let Some(block) = self.blocks.get_mut(&(size - inside)) {
            block[inside as usize..].fill(0);
        }
        self.file_end = self.file_end.min(size);
        self.size = size;
    }
}
