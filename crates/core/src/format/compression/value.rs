//! A compressed value: a varint, and then what zstd wrote.
//!
//! After 0 comes a whole frame. After any other number comes the content of one compressed block, and
//! the number less 1 is its dictionary's, or 0 for none. A frame's headers take up to 16 bytes, which
//! is all that a short value would save, so they are left out and put back for decoding.

use zstd_safe::{CCtx, DCtx};

use super::dictionary::{LEVEL, Prepared};
use crate::format::wire::{PutBytes, Reader};
use crate::limits;

/// A longer value is stored as a frame, and has enough matches of its own to need no dictionary.
pub const MAX_BLOCK_BYTES: usize = 64 << 10;
/// Shorter values all but never shrink.
const MIN_BYTES: usize = 48;
const MIN_BYTES_WITH_DICTIONARY: usize = 10;

const FRAME: u64 = 0;
/// zstd's magic number, no optional fields, and a window of 256 KiB.
const FRAME_HEADER: [u8; 6] = [0x28, 0xb5, 0x2f, 0xfd, 0, 0x40];
const BLOCK_HEADER_BYTES: usize = 3;

/// The header of a compressed block that ends its frame.
fn block_header(len: usize) -> [u8; BLOCK_HEADER_BYTES] {
    let [header @ .., _] = ((len as u32) << 3 | 0b101).to_le_bytes();
    header
}

/// Where the content of the frame's only block starts, if it has one block and that is compressed.
fn block_start(frame: &[u8]) -> Option<usize> {
    let flags = usize::from(*frame.get(4)?);
    // A frame gives its window or, in a field of the same size or larger, the length of its content.
    let has_window = flags & 0x20 == 0;
    let length_bytes = [usize::from(!has_window), 2, 4, 8][flags >> 6];
    let at = 5 + usize::from(has_window) + [0, 1, 2, 4][flags & 3] + length_bytes;
    let (header, block) = frame.get(at..)?.split_first_chunk()?;
    (*header == block_header(block.len())).then_some(at + BLOCK_HEADER_BYTES)
}

/// The number of the dictionary that a compressed value needs, or 0.
#[inline]
pub fn dictionary_number(compressed: &[u8]) -> Option<u32> {
    Reader(compressed).varint()?.saturating_sub(1).try_into().ok()
}

/// Compresses values, and keeps zstd's working memory between them.
#[derive(Default)]
pub struct Encoder(Option<CCtx<'static>>);

impl Encoder {
    /// `None` if the value does not shrink. `dictionary` comes with its number.
    pub fn compress(&mut self, value: &[u8], dictionary: Option<(u32, &Prepared)>) -> Option<Vec<u8>> {
        if value.len() < if dictionary.is_some() { MIN_BYTES_WITH_DICTIONARY } else { MIN_BYTES } {
            return None;
        }
        if self.0.is_none() {
            self.0 = CCtx::try_create();
        }
        let (context, is_block) = (self.0.as_mut()?, value.len() <= MAX_BLOCK_BYTES);
        let mut frame = Vec::new();
        frame.try_reserve_exact(zstd_safe::compress_bound(value.len())).ok()?;
        let dictionary = dictionary.filter(|_| is_block);
        match dictionary {
            Some((_, prepared)) => {
                context.compress_using_cdict(&mut frame, value, &prepared.for_encoding(value.len())?).ok()?
            }
            None => context.compress(&mut frame, value, LEVEL).ok()?,
        };
        let (form, start) = match is_block {
            true => (dictionary.map_or(0, |(number, _)| u64::from(number)) + 1, block_start(&frame)?),
            false => (FRAME, 0),
        };
        let mut header = smallvec::SmallVec::<[u8; 8]>::new();
        header.put_varint(form);
        frame.splice(..start, header);
        (frame.len() < value.len()).then_some(frame)
    }
}

/// Decompresses values, and keeps zstd's working memory and two buffers between them.
pub struct Decoder {
    context: DCtx<'static>,
    frame: Vec<u8>,
    /// Its capacity is all that a block may yield.
    value: Vec<u8>,
}

impl Decoder {
    /// `None` if there is no memory.
    pub fn new() -> Option<Box<Self>> {
        let value = Vec::with_capacity(MAX_BLOCK_BYTES);
        Some(Box::new(Self { context: DCtx::try_create()?, frame: Vec::new(), value }))
    }

    /// Lends the value to `found`. `None` if the bytes are not a compressed value within the limit.
    #[inline]
    pub fn decompress<T>(
        &mut self,
        compressed: &[u8],
        dictionary: Option<&Prepared>,
        found: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        let mut reader = Reader(compressed);
        match reader.varint()? {
            FRAME => self.frame(reader.rest()).map(|value| found(&value)),
            _ => self.block(reader.rest(), dictionary).map(found),
        }
    }

    fn frame(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let len = usize::try_from(zstd_safe::get_frame_content_size(frame).ok()??).ok()?;
        // zstd never grows the buffer, whatever the rest of the frame says.
        let mut value = Vec::with_capacity(Some(len).filter(|len| *len <= limits::VALUE_BYTES)?);
        self.context.decompress(&mut value, frame).ok()?;
        (value.len() > MAX_BLOCK_BYTES).then_some(value)
    }

    fn block(&mut self, block: &[u8], dictionary: Option<&Prepared>) -> Option<&[u8]> {
        if !(1..MAX_BLOCK_BYTES).contains(&block.len()) {
            return None;
        }
        let Self { context, frame, value } = self;
        frame.clear();
        frame.put(&FRAME_HEADER);
        frame.put(&block_header(block.len()));
        frame.put(block);
        value.clear();
        match dictionary {
            Some(prepared) => context.decompress_using_ddict(value, frame, &prepared.for_decoding).ok()?,
            None => context.decompress(value, frame).ok()?,
        };
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(len: usize, seed: usize) -> Vec<u8> {
        (seed..)
            .flat_map(|n| format!("{{\"id\":{},\"kind\":\"note\"}}", n * 7919).into_bytes())
            .take(len)
            .collect()
    }

    fn decompress(compressed: &[u8], dictionary: Option<&Prepared>) -> Option<Vec<u8>> {
        Decoder::new().unwrap().decompress(compressed, dictionary, <[u8]>::to_vec)
    }

    #[test]
    fn values_on_both_sides_of_every_threshold_shrink_and_come_back() {
        let samples: Vec<_> = (0..500).map(|seed| text(100, seed)).collect();
        let (trained, mut encoder) =
            (Prepared::train(samples.iter().map(Vec::as_slice), 4096).unwrap(), Encoder::default());
        for dictionary in [None, Some((1, &trained)), Some((300, &trained))] {
            for len in [100, 255, 256, 257, 1024, MAX_BLOCK_BYTES, MAX_BLOCK_BYTES + 1, 1 << 20] {
                for value in [text(len, 3), vec![0; len]] {
                    let compressed = encoder.compress(&value, dictionary).unwrap();
                    let used = dictionary.filter(|_| len <= MAX_BLOCK_BYTES);
                    assert_eq!(dictionary_number(&compressed), Some(used.map_or(0, |(number, _)| number)));
                    assert_eq!(decompress(&compressed, used.map(|(_, prepared)| prepared)), Some(value));
                }
            }
        }
    }

    #[test]
    fn a_value_that_does_not_shrink_is_not_compressed() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in [0, 1, 100, 5000, 200_000] {
            let noise: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(len).collect();
            assert_eq!(Encoder::default().compress(&noise, None), None);
        }
    }

    #[test]
    fn a_value_past_the_limit_is_refused_though_its_frame_is_sound() {
        let frame_of = |len| Encoder::default().compress(&vec![0; len], None).unwrap();
        assert!(decompress(&frame_of(limits::VALUE_BYTES), None).is_some());
        assert!(decompress(&frame_of(limits::VALUE_BYTES + 1), None).is_none());
    }
}
