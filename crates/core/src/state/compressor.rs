//! What a database keeps in memory for compression: zstd's contexts, and the dictionaries in use.
//! All of it is made on first use, so a database without a compressed store pays nothing.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::format::compression::{Decoder, Dictionary, Encoder, Slot};
use crate::{Error, Result};

/// Each takes about 200 KiB.
const MAX_IDLE_DECODERS: usize = 8;

#[derive(Default)]
pub struct Compressor {
    /// Only the writer compresses.
    pub encoder: Mutex<Encoder>,
    #[allow(clippy::vec_box, reason = "a decoder is moved twice for each read")]
    idle_decoders: Mutex<Vec<Box<Decoder>>>,
}

impl Compressor {
    #[inline]
    pub fn with_decoder<T>(&self, work: impl FnOnce(&mut Decoder) -> T) -> Result<T> {
        let idle = self.idle_decoders.lock().pop();
        let mut decoder =
            idle.or_else(Decoder::new).ok_or_else(|| Error::Internal("no memory to decompress".into()))?;
        let result = work(&mut decoder);
        let mut idle = self.idle_decoders.lock();
        if idle.len() < MAX_IDLE_DECODERS {
            idle.push(decoder);
        }
        Ok(result)
    }
}

/// Lets every catalog that names a dictionary share one copy, which is freed with the last of them.
#[derive(Default)]
pub struct SharedSlots(Mutex<HashMap<u64, Weak<Slot>>>);

impl SharedSlots {
    pub fn share(&self, dictionary: &mut Dictionary) {
        let mut slots = self.0.lock();
        match slots.get(&dictionary.hash).and_then(Weak::upgrade) {
            Some(slot) => dictionary.slot = slot,
            None => {
                if slots.len() == slots.capacity() {
                    slots.retain(|_, slot| slot.strong_count() > 0);
                }
                slots.insert(dictionary.hash, Arc::downgrade(&dictionary.slot));
            }
        }
    }
}
