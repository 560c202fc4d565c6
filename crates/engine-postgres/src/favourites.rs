//! Learns which keys are read from one snapshot after another. A new snapshot is born knowing
//! their values: fetched along with the head, or carried over a commit of our own.

use std::collections::HashMap;

use cairnkv_engine::Bytes;

const MAX_FAVOURITES: usize = 32;
const MAX_CANDIDATES: usize = 4096;
const MAX_KEY_BYTES: usize = 256;
/// A favourite is dropped when this many snapshots have come and gone without it.
const MAX_SNAPSHOTS_UNREAD: u64 = 16;

/// Both maps give the serial number of the last snapshot that a key was read from.
#[derive(Default)]
pub struct Favourites {
    chosen: HashMap<Bytes, u64>,
    candidates: HashMap<Bytes, u64>,
}

impl Favourites {
    pub fn note(&mut self, key: &[u8], serial: u64) {
        if let Some(last) = self.chosen.get_mut(key) {
            *last = serial.max(*last);
        } else if key.len() <= MAX_KEY_BYTES && self.chosen.len() < MAX_FAVOURITES {
            if self.candidates.len() >= MAX_CANDIDATES {
                self.candidates.clear();
            }
            let key = Bytes::from(key);
            let last = self.candidates.insert(key.clone(), serial);
            if last.is_some_and(|last| last < serial && serial - last <= MAX_SNAPSHOTS_UNREAD) {
                self.chosen.insert(key, serial);
            }
        }
    }

    pub fn keys(&mut self, serial: u64) -> Vec<Bytes> {
        self.chosen.retain(|_, last| *last + MAX_SNAPSHOTS_UNREAD >= serial);
        self.chosen.keys().cloned().collect()
    }
}
