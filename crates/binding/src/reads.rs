//! The requests that only read, and so run alike on a database and in a transaction.

use std::ops::ControlFlow;

use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_core::{
    Direction, Error, IndexValues, Lookup, Position, Record, Result, Source, Span, StoreId, StoreVersion,
    View, limits,
};

use crate::protocol::{field, json_field, kind, lookup_source, put_json, store_id, version};
use crate::stamp::Stamps;

/// A batch of changes ends once it is this large, which keeps it inside the port's output.
const BATCH_BYTES: usize = 48 << 10;
/// A batch of keys ends once their records are this large together, since each is checked as it is read.
const CHECKED_BYTES: usize = 4 << 20;
/// How much a request may copy and decode on an event loop, besides its last value.
pub const QUICK_BYTES: usize = 2 << 20;
/// How many rows a request may pass over on an event loop without giving any.
pub const QUICK_ROWS: u64 = 8192;

/// Writes the response. Returns the handle under which the caller wants `view` kept, if it does.
#[inline]
pub fn run(kind: u8, view: &View<'_>, mut body: Reader<'_>, out: &mut Vec<u8>) -> Result<Option<u32>> {
    match kind {
        kind::GET => get(view, &mut body, out)?,
        kind::GET_MANY => get_many(view, body, out, usize::MAX)?,
        kind::SCAN => return scan(view, &mut body, out),
        kind::COUNT => out.put_f64(count(view, body, u64::MAX)?.unwrap_or_default() as f64),
        kind::FIND_STORE => put_json(
            out,
            &view.find_store(&json_field(&mut body)?)?.map(|store| store.describe()).transpose()?,
        )?,
        kind::DESCRIBE => {
            let stores = view.stores().into_iter().filter(|store| !store.is_internal());
            put_json(out, &stores.map(|store| store.describe()).collect::<Result<Vec<_>>>()?)?
        }
        kind::FIND_DROP => put_json(out, &view.find_drop(&json_field::<String>(&mut body)?)?)?,
        kind::CHANGES => changes(view, &mut body, out)?,
        kind::CHECK_INDEX => check_index(view, &mut body, out)?,
        _ => return Err(Error::malformed()),
    }
    Ok(None)
}

/// The store that a read names, and the store version of the code that reads.
#[inline]
fn reader_fields(body: &mut Reader<'_>) -> Result<(StoreId, StoreVersion)> {
    Ok((store_id(body)?, field(body.u32().and_then(|number| StoreVersion::new(number.into())))?))
}

/// The store that a read names, unless it has moved past the code that reads.
#[inline]
fn admitted(view: &View<'_>, body: &mut Reader<'_>) -> Result<StoreId> {
    let (store, code) = reader_fields(body)?;
    view.admit(store, code).map(|()| store)
}

/// A get's store, the version whose value the caller has cached, and its key.
/// With [`version::ANY`], the caller wants no value at all.
#[inline]
pub fn get_fields<'a>(body: &mut Reader<'a>) -> Result<(StoreId, f64, &'a [u8])> {
    Ok((reader_fields(body)?.0, field(body.f64())?, field(body.bytes())?))
}

/// Nothing for a missing record. Otherwise its value comes first, where codecs decode fastest.
#[inline]
fn get(view: &View<'_>, body: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<()> {
    let (store, known_version, key) = (admitted(view, body)?, field(body.f64())?, field(body.bytes())?);
    let stamps = Stamps::of(view, store);
    let wants_value = |found: u64| known_version != version::ANY && known_version != stamps.stamp(found);
    let bare = (known_version == version::ANY).then(|| view.without_values());
    let found = bare.as_ref().unwrap_or(view).get_if(store, key, wants_value, |record| {
        if wants_value(record.version) {
            out.put(record.value);
        }
        record.encode_details(out);
        stamps.put(out, record.version);
    });
    found.map(drop)
}

/// For each key, whether it was found, and then its record. It ends early once it is over `max_bytes`.
pub fn get_many(view: &View<'_>, mut body: Reader<'_>, out: &mut Vec<u8>, max_bytes: usize) -> Result<()> {
    out.clear();
    let store = admitted(view, &mut body)?;
    let (stamps, mut prefetched) = (Stamps::of(view, store), 0);
    while !body.is_empty() {
        if prefetched == 0 {
            let mut keys = body;
            prefetched = view.prefetch_batch_len();
            view.prefetch_keys(store, std::iter::from_fn(|| keys.bytes()).take(prefetched))?;
        }
        prefetched -= 1;
        let found = view.get(store, field(body.bytes())?, |record| {
            out.put_u8(1);
            record.encode(out);
            stamps.put(out, record.version);
        })?;
        if found.is_none() {
            out.put_u8(0);
        }
        if out.len() > limits::TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge);
        }
        if out.len() > max_bytes {
            break;
        }
    }
    Ok(())
}

/// Rows, then the position to go on beyond (empty at the end), then that position's length.
/// A lookup under a prefix may give a position and no rows.
fn scan(view: &View<'_>, body: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<Option<u32>> {
    let (store, span) = (admitted(view, body)?, span(body)?);
    let direction = if field(body.flag())? { Direction::Reverse } else { Direction::Forward };
    let (with_values, mut rows_left) = (field(body.flag())?, field(body.u32())?);
    let most_bytes = field(body.u32())? as usize;
    let (is_last_batch, keep_as) = (field(body.flag())?, field(body.u32())?);
    let lookup = lookup(body, span, with_values, if view.is_remote() { u64::MAX } else { QUICK_ROWS })?;
    if view.is_remote() {
        view.prefetch_rows(store, span, lookup, direction, rows_left as usize)?;
    }
    let mut visit = |key: &[u8], record: Record<'_>| {
        out.put_bytes(key);
        if with_values {
            record.encode(out);
        }
        rows_left = rows_left.saturating_sub(1);
        if rows_left == 0 || out.len() >= most_bytes {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    let stopped_at = match lookup {
        Some(lookup) => view.look_up(store, lookup, direction, visit)?,
        None if with_values => view.scan(store, span, direction, visit)?,
        None => {
            let mut checked = 0;
            view.scan_keys(store, span, direction, |key, stored_bytes| {
                checked += stored_bytes;
                visit(key, Record::default())?;
                if checked < CHECKED_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?
        }
    };
    let position = stopped_at.filter(|_| !is_last_batch || rows_left > 0).unwrap_or_default();
    out.put(&position);
    out.put_u32(position.len() as u32);
    Ok((keep_as != 0 && !position.is_empty()).then_some(keep_as))
}

/// `None` if that takes more than `max_rows` rows.
pub fn count(view: &View<'_>, mut body: Reader<'_>, max_rows: u64) -> Result<Option<u64>> {
    let (store, span) = (admitted(view, &mut body)?, span(&mut body)?);
    let Some(lookup) = lookup(&mut body, span, false, max_rows)? else {
        return view.count_within(store, span, max_rows);
    };
    let mut count = 0;
    let stopped_at = view.look_up(store, lookup, Direction::Forward, |_, _| {
        count += 1;
        if count < max_rows { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(stopped_at.is_none().then_some(count))
}

/// For each key, whether the index holds exactly the values that follow it.
fn check_index(view: &View<'_>, body: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<()> {
    let (store, number) = (store_id(body)?, field(body.u32())?);
    let records: Vec<_> = std::iter::from_fn(|| body.bytes().zip(body.bytes())).collect();
    view.prefetch_keys(store, records.iter().map(|(key, _)| key))?;
    for (key, packed) in records {
        out.put_u8(view.is_indexed_as(store, key, number, IndexValues { layout: 0, packed })?.into());
    }
    Ok(())
}

/// Reads the optional last fields of a request, which name an index to go through.
#[inline]
fn lookup<'a>(
    body: &mut Reader<'a>,
    span: Span<'a>,
    with_records: bool,
    max_skipped: u64,
) -> Result<Option<Lookup<'a>>> {
    if body.is_empty() {
        return Ok(None);
    }
    let mut address = Reader(field(body.bytes())?);
    let index = field(address.bytes().and_then(|name| str::from_utf8(name).ok()))?;
    let source = match field(address.u8())? {
        lookup_source::INDEX => Source::Index,
        lookup_source::EXPECTED => {
            Source::Expected { version: field(address.f64())? as u64, folds: field(address.flag())? }
        }
        lookup_source::MERGED => Source::Merged(address.rest()),
        lookup_source::GIVEN => Source::Given(address.rest()),
        _ => return Err(Error::malformed()),
    };
    Ok(Some(Lookup { index, source, span, under: field(body.bytes())?, with_records, max_skipped }))
}

fn changes(view: &View<'_>, body: &mut Reader<'_>, out: &mut Vec<u8>) -> Result<()> {
    view.changes(Position::from_bytes(body.rest()), |position, change| {
        put_change(out, position, change);
        if out.len() < BATCH_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })
}

pub fn put_change(out: &mut Vec<u8>, position: Position, change: &[u8]) {
    out.put(&position.to_bytes());
    out.put_bytes(change);
}

pub fn span<'a>(body: &mut Reader<'a>) -> Result<Span<'a>> {
    Ok(Span { start: field(body.bytes())?, end: field(body.bytes())? })
}
