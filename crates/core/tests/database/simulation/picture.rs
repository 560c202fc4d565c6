//! Everything that a user can read, less what depends on the clock or on when the sweeper ran.

use std::ops::ControlFlow::Continue;

use cairnkv_core::wire::Reader;
use cairnkv_core::*;
use xxhash_rust::xxh3::Xxh3;

use super::workload::{KEYS, WHOLE, indexes_of, key};

const EXPIRE: u8 = 3;
const CLEAR: u8 = 4;

/// A hash for each store, index and the change log, by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Picture(Vec<(String, u64)>);

impl Picture {
    pub fn of(database: &Database) -> Result<Self> {
        database.read(|view| {
            let mut parts = Vec::new();
            for store in view.stores() {
                let (id, name) = (store.definition.id(), &store.definition.name);
                parts.push((name.clone(), records(view, id)?));
                for index in indexes_of(store) {
                    let hash = match &index.build_from {
                        Some(key) => xxhash_rust::xxh3::xxh3_64(key),
                        None => entries(view, id, &index.name)?,
                    };
                    parts.push((format!("{name}/{}", index.name), hash));
                }
            }
            if view.change_log().is_some() {
                parts.push(("the change log".into(), changes(view)?));
            }
            Ok(Self(parts))
        })
    }
}

fn add(hash: &mut Xxh3, key: &[u8], record: Record<'_>) {
    hash.update(key);
    hash.update(record.value);
    hash.update(&record.dictionary.to_le_bytes());
    hash.update(&record.expires_at.unwrap_or(0).to_le_bytes());
}

fn records(view: &View<'_>, store: StoreId) -> Result<u64> {
    let mut hash = Xxh3::new();
    hash.update(&view.count(store, WHOLE)?.to_le_bytes());
    view.scan(store, WHOLE, Direction::Forward, |key, record| {
        add(&mut hash, key, record);
        Continue(())
    })?;
    // Unlike a scan, a get goes through the record cache.
    for key in (0..KEYS).map(key) {
        view.get(store, &key, |record| add(&mut hash, &key, record))?;
    }
    Ok(hash.digest())
}

fn entries(view: &View<'_>, store: StoreId, index: &str) -> Result<u64> {
    let mut hash = Xxh3::new();
    let lookup = Lookup {
        index,
        source: Default::default(),
        span: WHOLE,
        under: &[],
        with_records: true,
        max_skipped: u64::MAX,
    };
    view.look_up(store, lookup, Direction::Reverse, |key, record| {
        add(&mut hash, key, record);
        Continue(())
    })?;
    Ok(hash.digest())
}

fn changes(view: &View<'_>) -> Result<u64> {
    let mut hash = Xxh3::new();
    view.changes(None, |_, change| {
        if add_change(&mut hash, Reader(change)).is_none() {
            hash.update(b"malformed");
        }
        Continue(())
    })?;
    Ok(hash.digest())
}

fn add_change(hash: &mut Xxh3, mut change: Reader<'_>) -> Option<()> {
    let (_, store, key) = (change.time()?, change.u64()?, change.bytes()?);
    let (action, kind) = (change.u8()?, change.u8()?);
    // The sweeper logs expiries and the edges that go with them. Whether it came first decides if a
    // later edge is an insert or an update, and if there is anything to clear.
    if action == EXPIRE || action == CLEAR || kind == Kind::Relation as u8 {
        return Some(());
    }
    for part in [&store.to_le_bytes(), key, &[action], change.bytes()?, change.bytes()?] {
        hash.update(part);
    }
    while !change.is_empty() {
        hash.update(change.bytes()?);
        change.take(20)?;
    }
    Some(())
}
