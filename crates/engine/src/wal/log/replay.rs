//! Reads logs back, and tells a torn tail from damage.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::Log;
use super::format::{self, ALIGNMENT, EntryHead, FIRST_ENTRY, HEADER_BYTES, HEADER_OFFSETS, Header};
use crate::disk::File;
use crate::wal::base_tree::CheckpointProgress;
use crate::{Batch, Error, Result};

const SEARCH_BYTES: u64 = 1 << 20;

/// What the logs held.
pub struct Replayed {
    /// The last commit in the tree or the logs.
    pub sequence: u64,
    /// Whether the logs are empty enough to be appended to as they are.
    pub is_clean: bool,
}

/// Gives `apply` each commit that the tree lacks, in order. Changes no file.
pub fn replay(
    logs: &mut [Log; 2],
    tree: CheckpointProgress,
    mut apply: impl FnMut(u64, Batch),
) -> Result<Replayed> {
    let starts = [logs[0].first_sequence()?, logs[1].first_sequence()?];
    let mut sequence = tree.applied;
    let mut durable = tree.begun;
    let mut is_clean = true;
    for index in if starts[0] <= starts[1] { [0, 1] } else { [1, 0] } {
        let log = &mut logs[index];
        let mut unproven = VecDeque::new();
        while let Some((head, body)) = format::read_entry(&*log.file, log.size, log.header.salt, log.end)? {
            if head.sequence > tree.applied {
                if head.sequence != sequence + 1 {
                    return Err(missing(sequence + 1, head.sequence - 1));
                }
                let malformed =
                    || Error::Corrupted(format!("commit {} in {} is malformed", head.sequence, log.name));
                apply(head.sequence, format::decode_body(&body).ok_or_else(malformed)?);
                sequence = head.sequence;
                unproven.push_back((sequence, log.end));
                while unproven.front().is_some_and(|&(sequence, _)| sequence <= head.synced) {
                    unproven.pop_front();
                }
            }
            log.end += head.entry_bytes();
        }
        log.inherited = unproven.front().map_or(0..0, |&(_, offset)| offset..log.end);
        let beyond = log.last_synced_beyond_end()?;
        durable = durable.max(log.header.applied).max(beyond.unwrap_or(0));
        is_clean &=
            log.end == FIRST_ENTRY && beyond.is_none() && read_headers(&*log.file)? == [Some(log.header); 2];
    }
    if durable > sequence {
        return Err(missing(sequence + 1, durable));
    }
    Ok(Replayed { sequence, is_clean })
}

fn missing(first: u64, last: u64) -> Error {
    Error::Corrupted(format!(
        "commits {first} to {last} were stored, but neither the tree nor a log holds them whole"
    ))
}

fn read_headers(file: &dyn File) -> io::Result<[Option<Header>; 2]> {
    let mut copies = [[0; HEADER_BYTES]; 2];
    for (copy, offset) in copies.iter_mut().zip(HEADER_OFFSETS) {
        file.read(offset, copy)?;
    }
    Ok(copies.each_ref().map(Header::decode))
}

impl Log {
    /// Reads the header. [`replay`] comes next.
    pub fn open(name: &'static str, file: Arc<dyn File>) -> Result<Self> {
        let size = file.size()?;
        let copies = if size < FIRST_ENTRY { [None; 2] } else { read_headers(&*file)? };
        // Two whole copies differ only during a reset, when neither has entries that matter.
        match copies {
            [Some(header), _] => Ok(Self::new(name, file, header, 1, size)),
            [None, Some(header)] => Ok(Self::new(name, file, header, 0, size)),
            [None, None] => Err(Error::Corrupted(format!("{name} has no valid header"))),
        }
    }

    /// Whether the log shows that the database ever took a commit.
    pub fn was_used(&self) -> Result<bool> {
        Ok(self.header.applied > 0 || self.last_synced_beyond_end()?.is_some())
    }

    /// Describes damage to what this log is known to hold.
    pub fn verify(&self) -> Result<Option<String>> {
        let size = self.file.size()?;
        if size < FIRST_ENTRY || read_headers(&*self.file)? == [None; 2] {
            return Ok(Some(format!("{} has no valid header", self.name)));
        }
        let mut offset = FIRST_ENTRY;
        while offset < self.end {
            match format::read_entry(&*self.file, size, self.header.salt, offset)? {
                Some((head, _)) => offset += head.entry_bytes(),
                None => {
                    return Ok(Some(format!(
                        "the entry at byte {offset} of {} fails its checksum",
                        self.name
                    )));
                }
            }
        }
        Ok(None)
    }

    fn first_sequence(&self) -> io::Result<Option<u64>> {
        let mut head = [0; HEADER_BYTES];
        if self.size >= FIRST_ENTRY + HEADER_BYTES as u64 {
            self.file.read(FIRST_ENTRY, &mut head)?;
        }
        Ok(EntryHead::decode(&head, self.header.salt, FIRST_ENTRY).map(|head| head.sequence))
    }

    /// Searches past the last whole entry for heads, and returns the highest commit they call durable.
    fn last_synced_beyond_end(&self) -> io::Result<Option<u64>> {
        let mut synced = None;
        let mut buffer = Vec::new();
        for start in (self.end..self.size).step_by(SEARCH_BYTES as usize) {
            buffer.resize((self.size - start).min(SEARCH_BYTES + HEADER_BYTES as u64) as usize, 0);
            self.file.read(start, &mut buffer)?;
            for position in (0..buffer.len()).step_by(ALIGNMENT) {
                let bytes = buffer[position..].first_chunk();
                let head = bytes
                    .and_then(|bytes| EntryHead::decode(bytes, self.header.salt, start + position as u64));
                synced = synced.max(head.map(|head| head.synced));
            }
        }
        Ok(synced)
    }
}
