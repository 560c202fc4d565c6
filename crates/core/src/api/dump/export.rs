//! Writes a snapshot as a dump.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use cairnkv_engine::Span;

use super::{ChecksumChain, END, FORMAT, HEAD, MAGIC, Progress, ROWS};
use crate::api::transaction::Transaction;
use crate::format::keyspace::{self, Bounds, Key, Space};
use crate::format::record::Record;
use crate::format::wire::PutBytes;
use crate::read::view::View;
use crate::{Error, Result};

/// With the row that fills it, a frame mostly fits the binding's buffers, and so needs none of its own.
const FRAME_BYTES: usize = 192 << 10;

/// Writes the dump of one snapshot, a frame at a time.
pub struct Exporter {
    snapshot: Transaction,
    frames: Frames,
}

#[derive(Default)]
struct Frames {
    chain: ChecksumChain,
    /// What is left to read, with the number of records that each part must have. `None` before the head.
    parts: Option<VecDeque<(Bounds, Option<u64>)>>,
    progress: Progress,
    has_ended: bool,
}

impl Exporter {
    pub(crate) fn new(snapshot: Transaction) -> Self {
        Self { snapshot, frames: Frames::default() }
    }

    /// Appends the next frame, or after the last nothing. Damage ends the dump rather than entering it.
    pub fn next(&mut self, out: &mut Vec<u8>) -> Result<Progress> {
        // A large row goes as its stub and pieces, so that no frame is large.
        self.snapshot.read(|view| self.frames.next(&view.without_values(), out))?;
        Ok(self.frames.progress)
    }
}

impl Frames {
    fn next(&mut self, view: &View<'_>, out: &mut Vec<u8>) -> Result<()> {
        let mut body = Vec::new();
        match &self.parts {
            _ if self.has_ended => return Ok(()),
            None => self.head(view, &mut body)?,
            Some(parts) if parts.is_empty() => {
                body.put_u8(END);
                self.has_ended = true;
            }
            Some(_) => self.rows(view, &mut body)?,
        }
        self.chain.seal(&body, out);
        Ok(())
    }

    fn head(&mut self, view: &View<'_>, body: &mut Vec<u8>) -> Result<()> {
        let own = |start: &[u8], end: &[u8]| (Bounds { start: start.into(), end: end.into() }, None);
        // Retired spaces are left out, and so is the list of them.
        let mut parts =
            VecDeque::from([own(&[0], keyspace::RETIRED.start), own(keyspace::RETIRED.end, &[1])]);
        let whole = |space: Space| Bounds::within(space, keyspace::WHOLE);
        for store in view.stores() {
            let records = view.space_stats(store.space)?.records;
            if !store.is_internal() {
                self.progress.total += records.saturating_sub(view.count_cleared(store)?);
            }
            parts.push_back((whole(store.space), Some(records)));
            parts.extend(store.indexes.iter().map(|index| (whole(index.space), None)));
            parts.extend(store.cleared.spaces().into_iter().map(|space| (whole(space), None)));
        }
        self.parts = Some(parts);
        body.put_u8(HEAD);
        body.put(MAGIC);
        body.put_u32(FORMAT);
        body.put_u64(self.progress.total);
        Ok(())
    }

    fn rows(&mut self, view: &View<'_>, body: &mut Vec<u8>) -> Result<()> {
        let parts = self.parts.get_or_insert_default();
        let is_kept = |space| view.catalog().in_space(space).is_some();
        let mut rows = Vec::with_capacity(FRAME_BYTES + FRAME_BYTES / 4);
        while let Some((bounds, records_left)) = parts.front_mut().filter(|_| rows.len() < FRAME_BYTES) {
            let (mut count, mut hidden, mut stopped_at) = (0, 0, None::<Key>);
            let store = keyspace::split(&bounds.start).and_then(|(space, _)| view.catalog().in_space(space));
            view.walk(Span { start: &bounds.start, end: &bounds.end }, |row, sealed| {
                let version = Record::open(row, sealed)?.version;
                if let Some((store, (_, key))) = store.zip(keyspace::split(row)) {
                    hidden += u64::from(store.is_internal() || store.cleared.hides(key, version));
                }
                let owner = keyspace::owner_of(row).and_then(keyspace::split);
                if owner.is_none_or(|(space, _)| space == 0 || is_kept(space)) {
                    rows.put_bytes(row);
                    rows.put_bytes(sealed);
                }
                count += 1;
                stopped_at = (rows.len() >= FRAME_BYTES).then(|| row.into());
                Ok(if stopped_at.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
            if let Some(left) = records_left {
                self.progress.done += count - hidden;
                let rest = left.checked_sub(count).filter(|rest| *rest == 0 || stopped_at.is_some());
                *left =
                    rest.ok_or_else(|| Error::corrupted("a store does not hold the records that it should"))?;
            }
            match stopped_at {
                Some(row) => bounds.start = keyspace::after(&row),
                None => drop(parts.pop_front()),
            }
        }
        body.put_u8(ROWS);
        body.put_u64(self.progress.done);
        body.put(&rows);
        Ok(())
    }
}
