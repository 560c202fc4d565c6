//! Reads a log's entries in order, several to a system call.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::Log;
use super::format::{Entry, EntryHead, HEADER_BYTES, Position};
use crate::{Bytes, Error, Result};

const READ_BYTES: u64 = 256 << 10;

pub(crate) struct LogReader<'a> {
    log: &'a Log,
    /// After the last entry that was given.
    pub position: Position,
    /// No entry ends beyond this offset.
    limit: u64,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

impl<'a> LogReader<'a> {
    pub fn new(log: &'a Log, position: Position, limit: u64) -> Self {
        Self { log, position, limit, buffer: Vec::new(), buffer_offset: position.offset }
    }

    /// The next entry, or `None` where no whole one follows.
    pub fn next(&mut self) -> Result<Option<Entry>> {
        let start = self.position;
        let found = match self.read_entry() {
            // Another process may have emptied the log and cut it short.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => None,
            found => found?,
        };
        let Some((head, bytes)) = found else { return Ok(None) };
        let Some(end) = Entry::check(start, head, &bytes) else { return Ok(None) };
        let malformed =
            || Error::Corrupted(format!("commit {} in {} is malformed", head.sequence, self.log.name));
        let entry = Entry::decode(start, head, &bytes).ok_or_else(malformed)?;
        self.position = end;
        Ok(Some(entry))
    }

    fn read_entry(&mut self) -> io::Result<Option<(EntryHead, Bytes)>> {
        let start = self.position;
        let head = self.peek(HEADER_BYTES as u64)?.and_then(|bytes| bytes.first_chunk());
        let Some(head) = head.and_then(|bytes| EntryHead::decode(bytes, start.salt, start.offset)) else {
            return Ok(None);
        };
        let length = start.entry_bytes(head);
        if length <= READ_BYTES || start.offset + length > self.limit {
            return Ok(self.peek(length)?.map(|bytes| (head, bytes.into())));
        }
        let mut bytes: Bytes = std::iter::repeat_n(0, length as usize).collect();
        self.log.file().read(start.offset, Arc::make_mut(&mut bytes))?;
        Ok(Some((head, bytes)))
    }

    /// The next `length` bytes, unless they go beyond the limit.
    fn peek(&mut self, length: u64) -> io::Result<Option<&[u8]>> {
        let offset = self.position.offset;
        if offset + length > self.limit {
            return Ok(None);
        }
        if offset + length > self.buffer_offset + self.buffer.len() as u64 {
            self.buffer.resize((self.limit - offset).min(READ_BYTES) as usize, 0);
            self.buffer_offset = offset;
            self.log.file().read(offset, &mut self.buffer).inspect_err(|_| self.buffer.clear())?;
        }
        Ok(self
            .buffer
            .get((offset - self.buffer_offset) as usize..)
            .and_then(|rest| rest.get(..length as usize)))
    }
}
