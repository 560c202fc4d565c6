//! The rows of the change log. A row is a pack: the changes of one group, or up to 64 KiB of them.
//! `docs/internals/format.md` has the layout.

use std::ops::ControlFlow;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use crate::Result;
use crate::format::change::{Change, ChangeHeader, StoreLabel};
use crate::format::ids::{Position, StoreId};
use crate::format::keyspace;
use crate::format::names::PackedAliases;
use crate::format::record::{Record, damaged};
use crate::format::store_version::StoreVersion;
use crate::format::wire::{PutBytes, Reader};
use crate::protocol::kind_flag::HAS_ALIASES;

/// Only a pack of one change is larger. It leaves room for the row around it within 64 KiB, since the tree
/// rounds a large row up to a power of two.
const PACK_BYTES: usize = (64 << 10) - 256;
/// The most that a change's numbers and lengths take.
const CHANGE_OVERHEAD: usize = 100;
/// Where a pack's flags lie, behind its time.
const FLAGS_AT: usize = 6;
/// A flag of a pack. Trimming looks inside only those that have it.
const HAS_DROP: u8 = 0x01;

/// The bits of a change's first byte: its action, and which of the two records follow.
const ACTION: u8 = 0x0f;
const HAS_RECORD: [u8; 2] = [0x10, 0x20];

/// An expiry has 48 bits. The bits above them hold a record's store version, less one.
const EXPIRY_BITS: u32 = 48;

/// The packs of one group, as they are filled. All of their changes have the same time.
#[derive(Default)]
pub struct Packs(Vec<Pack>);

struct Pack {
    bytes: Vec<u8>,
    last: Position,
    /// The stores that it has named, in order, with the hash of the aliases that each had then.
    stores: SmallVec<[(StoreId, u64); 4]>,
}

/// A point that [`Packs`] can go back to.
pub struct Mark {
    packs: usize,
    /// The length, the last position and the number of stores of the last pack.
    open: Option<(usize, Position, usize)>,
}

impl Packs {
    /// `position` must be the next in the last change's commit, or the first in a later commit.
    pub fn push(&mut self, position: Position, change: &Change<'_>) {
        let Change { store, key, records, .. } = change;
        let values: usize = records.iter().flatten().map(|record| record.value.len()).sum();
        let most_bytes = CHANGE_OVERHEAD
            + store.name.len()
            + store.codec.len()
            + store.aliases.0.len()
            + key.len()
            + values;
        match self.0.last_mut() {
            Some(pack) if pack.bytes.len() + most_bytes <= PACK_BYTES => pack.push(position, change),
            _ => {
                let mut pack = Pack::starting_at(position, change.time);
                pack.push(position, change);
                self.0.push(pack);
            }
        }
    }

    pub fn mark(&self) -> Mark {
        let open = self.0.last().map(|pack| (pack.bytes.len(), pack.last, pack.stores.len()));
        Mark { packs: self.0.len(), open }
    }

    pub fn roll_back(&mut self, mark: Mark) {
        self.0.truncate(mark.packs);
        if let Some((pack, (len, last, stores))) = self.0.last_mut().zip(mark.open) {
            pack.bytes.truncate(len);
            pack.stores.truncate(stores);
            pack.last = last;
        }
    }

    /// Each pack, with the position of its last change.
    pub fn finish(self) -> impl Iterator<Item = (Position, Vec<u8>)> {
        self.0.into_iter().map(|pack| (pack.last, pack.bytes))
    }
}

impl Pack {
    fn starting_at(first: Position, time: u64) -> Self {
        let mut bytes = Vec::with_capacity(1000);
        bytes.put_time(time);
        bytes.put_u8(0);
        bytes.put_varint(first.sequence);
        bytes.put_varint(first.ordinal.into());
        Self { bytes, last: first, stores: SmallVec::new() }
    }

    fn push(&mut self, position: Position, change: &Change<'_>) {
        let Self { bytes, last, stores } = self;
        if change.vacated_id().is_some() {
            bytes[FLAGS_AT] |= HAS_DROP;
        }
        let present = change.records.iter().zip(HAS_RECORD).filter(|(record, _)| record.is_some());
        bytes.put_u8(present.fold(change.action, |tag, (_, bit)| tag | bit));
        bytes.put_varint(position.sequence - last.sequence);
        *last = position;
        let aliases = change.store.aliases.0;
        let label = (change.store.id, if aliases.is_empty() { 0 } else { xxh3_64(aliases) });
        let known = stores.iter().rposition(|known| *known == label);
        bytes.put_varint(known.unwrap_or(stores.len()) as u64);
        if known.is_none() {
            stores.push(label);
            bytes.put_u64(change.store.id.0);
            bytes.put_u8(change.store.flagged_kind());
            if !aliases.is_empty() {
                bytes.put_varint_bytes(aliases);
            }
            bytes.put_varint_bytes(change.store.name);
            bytes.put_varint_bytes(change.store.codec);
        }
        bytes.put_varint_bytes(change.key);
        change.records.iter().flatten().for_each(|record| put_record(bytes, record));
    }
}

/// Appends a change's value or previous value.
#[inline]
pub fn put_record(out: &mut Vec<u8>, record: &Record<'_>) {
    out.put_varint_bytes(record.value);
    out.put_u32(record.dictionary);
    out.put_varint(record.version);
    let steps = u64::from(record.store_version.0.saturating_sub(1));
    out.put_varint(steps << EXPIRY_BITS | record.expires_at.unwrap_or(0));
}

/// The inverse of [`put_record`].
#[inline]
pub fn take_record<'a>(reader: &mut Reader<'a>) -> Option<Record<'a>> {
    let (value, dictionary, version) = (reader.varint_bytes()?, reader.u32()?, reader.varint()?);
    let both = reader.varint()?;
    let expires_at = Some(both & ((1 << EXPIRY_BITS) - 1)).filter(|at| *at != 0);
    let store_version = StoreVersion::new((both >> EXPIRY_BITS) + 1)?;
    Some(Record { version, expires_at, dictionary, store_version, value, ..Record::default() })
}

/// Takes a pack's changes in order.
struct Unpacker<'a> {
    reader: Reader<'a>,
    time: u64,
    /// The position of the next change, if that is of the same commit.
    next: Position,
    stores: SmallVec<[StoreLabel<'a>; 4]>,
}

impl<'a> Unpacker<'a> {
    fn new(pack: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(pack);
        let (time, _) = (reader.time()?, reader.u8().filter(|flags| flags & !HAS_DROP == 0)?);
        let next = Position { sequence: reader.count()?, ordinal: reader.varint()?.try_into().ok()? };
        Some(Self { reader, time, next, stores: SmallVec::new() })
    }

    /// `None` at the end, and where the pack is malformed.
    fn take(&mut self) -> Option<(Position, Change<'a>)> {
        let reader = &mut self.reader;
        let tag = reader.u8().filter(|tag| tag & !(ACTION | HAS_RECORD[0] | HAS_RECORD[1]) == 0)?;
        let position = match reader.varint()? {
            0 => self.next,
            step => Position { sequence: self.next.sequence.checked_add(step)?, ordinal: 0 },
        };
        self.next = Position { ordinal: position.ordinal.checked_add(1)?, ..position };
        let number = usize::try_from(reader.varint()?).ok()?;
        if number == self.stores.len() {
            let (id, kind) = (StoreId(reader.u64()?), reader.u8()?);
            self.stores.push(StoreLabel {
                id,
                kind: kind & !HAS_ALIASES,
                aliases: PackedAliases(if kind & HAS_ALIASES == 0 { &[] } else { reader.varint_bytes()? }),
                name: reader.varint_bytes()?,
                codec: reader.varint_bytes()?,
            });
        }
        let (store, key) = (*self.stores.get(number)?, reader.varint_bytes()?);
        let mut record = |bit: u8| if tag & bit == 0 { Some(None) } else { take_record(reader).map(Some) };
        let records = [record(HAS_RECORD[0])?, record(HAS_RECORD[1])?];
        Some((position, Change { time: self.time, store, key, action: tag & ACTION, records }))
    }
}

/// A checked row of the change log: a pack, or the one encoded change that format 1 stored in a row.
pub struct LogRow<'a> {
    row: &'a [u8],
    body: &'a [u8],
    last: Position,
    is_pack: bool,
    /// The time of its changes.
    pub time: u64,
}

impl<'a> LogRow<'a> {
    pub fn open(row: &'a [u8], sealed: &'a [u8]) -> Result<Self> {
        let body = Record::open(row, sealed)?.value;
        let ((last, is_pack), time) =
            keyspace::split_change(row).zip(Reader(body).time()).ok_or_else(|| damaged(row))?;
        Ok(Self { row, body, last, is_pack, time })
    }

    /// Visits its changes after `after` to the stores that are `wanted`. They are encoded in `buffer`.
    pub fn visit(
        &self,
        after: Position,
        wanted: impl Fn(StoreId) -> bool,
        buffer: &mut Vec<u8>,
        mut visit: impl FnMut(Position, &[u8]) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        if !self.is_pack {
            let is_wanted = self.last > after && wanted(self.header()?.store);
            return Ok(if is_wanted { visit(self.last, self.body) } else { ControlFlow::Continue(()) });
        }
        self.unpack(|position, change| {
            if position <= after || !change.store.ids().any(&wanted) {
                return ControlFlow::Continue(());
            }
            buffer.clear();
            change.encode(buffer);
            visit(position, buffer)
        })
    }

    /// Fails unless all of its changes can be read.
    pub fn check(&self) -> Result<()> {
        self.visit(Position::default(), |_| false, &mut Vec::new(), |_, _| ControlFlow::Continue(()))
            .map(drop)
    }

    /// Each store id that it vacates, with the commit that does, as far as it can be read.
    pub fn drops(&self) -> Vec<(StoreId, u64)> {
        let mut drops = Vec::new();
        if !self.is_pack {
            drops.extend(self.header().ok().filter(|of| of.is_drop).map(|of| (of.store, self.last.sequence)));
        } else if self.body.get(FLAGS_AT).is_some_and(|flags| flags & HAS_DROP != 0) {
            drop(self.unpack(|position, change| {
                drops.extend(change.vacated_id().map(|id| (id, position.sequence)));
                ControlFlow::Continue(())
            }));
        }
        drops
    }

    fn header(&self) -> Result<ChangeHeader<'a>> {
        ChangeHeader::of(self.body).ok_or_else(|| damaged(self.row))
    }

    fn unpack(
        &self,
        mut visit: impl FnMut(Position, Change<'a>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut changes = Unpacker::new(self.body).ok_or_else(|| damaged(self.row))?;
        loop {
            // A reader goes on from the last position that it saw, so the pack must end exactly at its key.
            let (position, change) = changes
                .take()
                .filter(|(position, _)| {
                    *position <= self.last && (*position == self.last) == changes.reader.is_empty()
                })
                .ok_or_else(|| damaged(self.row))?;
            let flow = visit(position, change);
            if flow.is_break() || position == self.last {
                return Ok(flow);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::change::Action;

    const VALUE: Record = Record {
        version: 7,
        expires_at: Some(9),
        dictionary: 3,
        store_version: StoreVersion(2),
        entries: &[],
        is_compressed: false,
        value: &[1; 900],
    };

    fn change(store: u64, action: Action) -> Change<'static> {
        let store = StoreLabel {
            id: StoreId(store),
            kind: 0,
            name: b"name",
            codec: b"codec",
            aliases: PackedAliases(&[]),
        };
        let records = [Some(VALUE).filter(|_| action == Action::Update), Some(Record::default())];
        Change { time: 5, store, key: b"key", action: action as u8, records }
    }

    fn sealed(last: Position, pack: &[u8]) -> (keyspace::Key, Vec<u8>) {
        let row = keyspace::change_pack(last);
        let sealed = Record { value: pack, ..Record::default() }.seal(&row).to_vec();
        (row, sealed)
    }

    #[test]
    fn packs_give_back_what_was_pushed_and_not_what_was_rolled_back() {
        let (mut packs, mut pushed) = (Packs::default(), Vec::new());
        for sequence in (1..200).step_by(2) {
            let mark = packs.mark();
            (0..100)
                .for_each(|ordinal| packs.push(Position { sequence, ordinal }, &change(9, Action::Update)));
            packs.roll_back(mark);
            for ordinal in 0..3 {
                let action = if (sequence, ordinal) == (101, 1) { Action::Drop } else { Action::Update };
                let (position, change) = (Position { sequence, ordinal }, change(sequence % 3, action));
                packs.push(position, &change);
                pushed.push((position, change));
            }
        }
        let rows: Vec<_> = packs.finish().map(|(last, pack)| sealed(last, &pack)).collect();
        let (mut found, mut drops) = (Vec::new(), Vec::new());
        for (row, sealed) in &rows {
            let row = LogRow::open(row, sealed).unwrap();
            let keep = |position, change| {
                found.push((position, change));
                ControlFlow::Continue(())
            };
            assert!(row.unpack(keep).unwrap().is_continue());
            drops.extend(row.drops());
        }
        assert_eq!((rows.len(), drops), (5, vec![(StoreId(2), 101)]));
        assert!(rows.iter().all(|(row, sealed)| row.len() + sealed.len() < 64 << 10));
        assert_eq!(found, pushed);
    }

    #[test]
    fn a_pack_that_does_not_end_at_its_key_is_damaged() {
        let mut packs = Packs::default();
        (0..2).for_each(|ordinal| packs.push(Position { sequence: 1, ordinal }, &change(1, Action::Delete)));
        let (last, pack) = packs.finish().next().unwrap();
        let check = |last, pack: &[u8]| {
            let (row, sealed) = sealed(last, pack);
            LogRow::open(&row, &sealed).and_then(|row| row.check())
        };
        check(last, &pack).unwrap();
        for ordinal in [0, 2] {
            assert!(check(Position { ordinal, ..last }, &pack).unwrap_err().is_corruption());
        }
        for len in 0..pack.len() {
            assert!(check(last, &pack[..len]).unwrap_err().is_corruption());
        }
    }
}
