//! Pins keep the writer, in any process, from reusing the pages of a commit.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::header::damaged_header;
use crate::disk::{File, LockMode};
use crate::{Error, Result};

/// The offsets that redb asks about: one for each commit, in the order of their ids.
pub(super) const PIN_OFFSETS: Range<u64> = (1 << 62) + 1024..i64::MAX as u64;

struct Held {
    file: Arc<dyn File>,
    /// This handle's pins by offset. A file does not report a handle's own locks to it.
    counts: BTreeMap<u64, usize>,
}

/// `None` once closed.
pub(super) struct Pins(Mutex<Option<Held>>);

/// Released when it is dropped.
pub(super) struct Pin {
    pins: Arc<Pins>,
    offset: u64,
}

/// Where the storage has no locks, no other process can be reading.
fn unless_unsupported(outcome: io::Result<bool>, otherwise: bool) -> Result<bool> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(otherwise),
        outcome => Ok(outcome?),
    }
}

impl Pins {
    pub fn new(file: Arc<dyn File>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Some(Held { file, counts: BTreeMap::new() }))))
    }

    pub fn pin(self: &Arc<Self>, commit_id: u64) -> Result<Pin> {
        let offset = PIN_OFFSETS.start.saturating_add(commit_id);
        if !PIN_OFFSETS.contains(&offset) {
            return Err(damaged_header());
        }
        let mut held = self.0.lock();
        let Held { file, counts } = held.as_mut().ok_or(Error::Closed)?;
        if !counts.contains_key(&offset)
            && !unless_unsupported(file.try_lock(offset..offset + 1, LockMode::Shared), true)?
        {
            return Err(Error::Locked("locked the whole tree"));
        }
        *counts.entry(offset).or_default() += 1;
        Ok(Pin { pins: self.clone(), offset })
    }

    /// Whether any process has a pin at one of these offsets.
    pub fn any_in(&self, offsets: Range<u64>) -> Result<bool> {
        let held = self.0.lock();
        let Held { file, counts } = held.as_ref().ok_or(Error::Closed)?;
        Ok(counts.range(offsets.clone()).next().is_some()
            || unless_unsupported(file.is_locked(offsets), false)?)
    }

    pub fn close(&self) {
        if let Some(Held { file, counts }) = self.0.lock().take() {
            counts.keys().for_each(|&offset| drop(file.unlock(offset..offset + 1)));
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut held = self.pins.0.lock();
        let Some(Held { file, counts }) = held.as_mut() else { return };
        match counts.get_mut(&self.offset) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                counts.remove(&self.offset);
                // A lock that stays only keeps pages from being reused until the file is closed.
                let _ = file.unlock(self.offset..self.offset + 1);
            }
        }
    }
}
