//! Tracks hot keys: those that are read from one snapshot after another. A new snapshot starts with their
//! values cached, either fetched with the head row or carried over from the snapshot before our own
//! commit.

use std::collections::HashMap;

use cairnkv_engine::Bytes;

const MAX_HOT_KEYS: usize = 32;
const MAX_CANDIDATES: usize = 4096;
const MAX_KEY_BYTES: usize = 256;
/// A key stops being hot when this many snapshots have passed without a read of it.
const MAX_SNAPSHOTS_UNREAD: u64 = 16;

/// Both maps give the serial number of the last snapshot that a key was read from.
#[derive(Default)]
pub struct HotKeys {
    hot: HashMap<Bytes, u64>,
    candidates: HashMap<Bytes, u64>,
}

impl HotKeys {
    pub fn record_read(&mut self, key: &[u8], serial: u64) {
        if let Some(last) = self.hot.get_mut(key) {
            *last = serial.max(*last);
        } else if key.len() <= MAX_KEY_BYTES && self.hot.len() < MAX_HOT_KEYS {
            if self.candidates.len() >= MAX_CANDIDATES {
                self.candidates.clear();
            }
            let key = Bytes::from(key);
            let last = self.candidates.insert(key.clone(), serial);
            if last.is_some_and(|last| last < serial && serial - last <= MAX_SNAPSHOTS_UNREAD) {
                self.hot.insert(key, serial);
            }
        }
    }

    pub fn keys(&mut self, serial: u64) -> Vec<Bytes> {
        self.hot.retain(|_, last| *last + MAX_SNAPSHOTS_UNREAD >= serial);
        self.hot.keys().cloned().collect()
    }
}
