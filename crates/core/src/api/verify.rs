//! Checks a snapshot against itself: every checksum, and everything derived from the records.

use std::ops::ControlFlow;

use cairnkv_engine::{Engine, Span};
use serde::Serialize;

use crate::Result;
use crate::format::catalog::{Kind, Store};
use crate::format::change_log::LogRow;
use crate::format::index::{self, Index};
use crate::format::key_text;
use crate::format::keyspace::{self, Bounds};
use crate::format::record::Record;
use crate::read::dry_run::dry_run;
use crate::read::view::View;
use crate::state::snapshot;

/// Past this many, more problems tell the reader nothing new.
const MAX_PROBLEMS: usize = 100;
const CHUNK_BYTES: usize = 128 << 10;

/// What `verify` found.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Verification {
    /// Whether there are no problems.
    pub ok: bool,
    /// The live records that were checked.
    pub records: u64,
    /// The first faults, each in a sentence.
    pub problems: Vec<String>,
}

impl Verification {
    pub(crate) fn of(engine: &dyn Engine, view: &View<'_>) -> Result<Self> {
        let mut found = Self { problems: engine.verify()?, ..Self::default() };
        // The catalog in memory may be older than damage to its rows.
        let catalog = snapshot::load_catalog(&*view.state.snapshot, &view.context.dictionaries);
        let same = catalog.and_then(|stored| match stored.has_same_stores(view.catalog()) {
            true => Ok(()),
            false => Err(crate::Error::corrupted("a store is missing")),
        });
        found.note_damage("the catalog", same)?;
        let checked = found.check_space_stats(view);
        found.note_damage("the catalog", checked)?;
        let checked = found.check_compression_dictionaries(view);
        found.note_damage("the catalog", checked)?;
        let checked = snapshot::for_each(&*view.state.snapshot, keyspace::DROPS, |_, _| Ok(()));
        found.note_damage("the list of dropped stores", checked)?;
        for store in view.stores() {
            let checked = found.check_store(view, store);
            found.note_damage(&format!("{:?}", store.definition.name), checked)?;
        }
        let checked = found.check_expiries(view);
        found.note_damage("the expiry list", checked)?;
        found.note_damage("the change log", Self::check_log(view))?;
        found.ok = found.problems.is_empty();
        Ok(found)
    }

    fn note(&mut self, problem: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(problem);
        }
    }

    /// Damage is a finding. Any other error means that the check could not be made.
    fn note_damage(&mut self, place: &str, result: Result<()>) -> Result<()> {
        match result {
            Err(crate::Error::Engine(cairnkv_engine::Error::Corrupted(what))) => {
                self.note(format!("{place}: {what}"))
            }
            other => other?,
        }
        Ok(())
    }

    fn check_store(&mut self, view: &View<'_>, store: &Store) -> Result<()> {
        let (mut records, mut expiring) = (0, 0);
        let mut entries = vec![0; store.indexes.len()];
        let rows = Bounds::within(store.space, keyspace::WHOLE);
        let check = |view: &View<'_>, row: &[u8], record: Record<'_>| {
            Ok(fault_of(view, store, row, &record)?
                .map(|fault| format!("{} {fault}", store.show(key_of(row)))))
        };
        self.check_rows(view, rows.span(), Some(store), check, |found, row, record| {
            records += 1;
            let Some(record) = record else { return };
            let is_visible = view.is_live(&record) && !store.cleared.hides(key_of(row), record.version);
            found.records += u64::from(is_visible && !store.is_internal());
            expiring += u64::from(record.expires_at.is_some());
            for (number, _) in index::unpack(record.entries) {
                store
                    .indexes
                    .iter()
                    .position(|index| index.number == number)
                    .into_iter()
                    .for_each(|place| entries[place] += 1);
            }
        })?;
        for (index, expected) in store.indexes.iter().zip(entries) {
            self.check_index(view, store, index, expected)?;
        }
        let space_stats = view.space_stats(store.space)?;
        if (space_stats.records, space_stats.expiring) != (records, expiring) {
            self.note(format!(
                "{:?} should hold {} records, {} of them expiring, but holds {records} and {expiring}",
                store.definition.name, space_stats.records, space_stats.expiring
            ));
        }
        Ok(())
    }

    /// Every entry has been found in the index, so if it has no more rows than that, it has no others.
    fn check_index(&mut self, view: &View<'_>, store: &Store, index: &Index, expected: u64) -> Result<()> {
        let (name, hiding) = (store.show_index(&index.definition.name), view.may_hide(store)?);
        let (mut rows, mut last_value) = (0, Vec::new());
        snapshot::for_each(
            &*view.state.snapshot,
            Bounds::within(index.space, keyspace::WHOLE).span(),
            |row, record| {
                rows += 1;
                if index.definition.unique && view.is_visible(hiding, row, &record)? {
                    let value = keyspace::split(row)
                        .and_then(|(_, key)| index::split_row(key, &record))
                        .unwrap_or_default()
                        .0;
                    if value == last_value && value != index::PENDING {
                        self.note(format!("{name} is unique, but holds {} twice", key_text::key(value)));
                    }
                    last_value = value.into();
                }
                Ok(())
            },
        )?;
        if rows != expected {
            self.note(format!("{name} should hold {expected} entries, but holds {rows}"));
        }
        Ok(())
    }

    /// Nothing counts the log's rows, so each is only checked to be readable.
    fn check_log(view: &View<'_>) -> Result<()> {
        view.walk(keyspace::CHANGES, |row, sealed| {
            LogRow::open(row, sealed)?.check().map(ControlFlow::Continue)
        })
    }

    /// Statistics without a store mean that a catalog entry was lost.
    fn check_space_stats(&mut self, view: &View<'_>) -> Result<()> {
        snapshot::for_each(&*view.state.snapshot, keyspace::SPACE_STATS, |row, _| {
            if keyspace::number_of(row).and_then(|space| view.catalog().in_space(space)).is_none() {
                self.note("there are records that belong to no store".into());
            }
            Ok(())
        })
    }

    /// Reads each from its row, since the copy in memory may be older than damage.
    fn check_compression_dictionaries(&mut self, view: &View<'_>) -> Result<()> {
        for store in view.stores() {
            for dictionary in &store.compression.dictionaries {
                self.note_damage("the catalog", view.read_dictionary(store, dictionary).map(drop))?;
            }
        }
        view.walk(keyspace::COMPRESSION_DICTIONARIES, |row, _| {
            let listed = keyspace::split_dictionary(row)
                .and_then(|(id, number)| view.catalog().get(id)?.compression.numbered(number));
            if listed.is_none() {
                self.note("there is a compression dictionary that belongs to no store".into());
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    fn check_expiries(&mut self, view: &View<'_>) -> Result<()> {
        let check = |view: &View<'_>, entry: &[u8], _: Record<'_>| {
            let (at, row) = keyspace::split_expiry(entry).unwrap_or_default();
            let is_dangling = view.peek(row, |record| record.expires_at)? != Some(Some(at));
            Ok(is_dangling.then(|| {
                format!("the expiry list has an entry for {} that no record has", key_text::row(row))
            }))
        };
        self.check_rows(view, keyspace::EXPIRIES, None, check, |_, _, _| {})
    }

    /// Has `check` describe what is wrong with each row, and shows `count` each row, or `None` for
    /// a damaged one. It works in chunks so that a remote engine can fetch what `check` reads.
    fn check_rows(
        &mut self,
        view: &View<'_>,
        span: Span<'_>,
        store: Option<&Store>,
        check: impl Fn(&View<'_>, &[u8], Record<'_>) -> Result<Option<String>>,
        mut count: impl FnMut(&mut Self, &[u8], Option<Record<'_>>),
    ) -> Result<()> {
        let mut finish = |chunk: Vec<(Vec<u8>, Vec<u8>)>| {
            let records: Vec<_> =
                chunk.iter().map(|(row, sealed)| (row, Record::open(row, sealed).ok())).collect();
            if view.is_remote() {
                dry_run(view.state, |recording| {
                    let recording = View::of(view.context, recording);
                    records
                        .iter()
                        .for_each(|(row, record)| drop(record.map(|record| check(&recording, row, record))));
                })?;
            }
            for (row, record) in records {
                count(self, row, record);
                let name = || store.map_or_else(|| key_text::row(row), |store| store.show(key_of(row)).text);
                match record {
                    Some(record) => check(view, row, record)?.into_iter().for_each(|fault| self.note(fault)),
                    None => self.note(format!("{} fails its checksum", name())),
                }
            }
            Ok(())
        };
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        view.walk(span, |row, sealed| {
            chunk.push((row.to_vec(), sealed.to_vec()));
            bytes += row.len() + sealed.len();
            if bytes >= CHUNK_BYTES {
                bytes = 0;
                finish(std::mem::take(&mut chunk))?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        finish(chunk)
    }
}

fn key_of(row: &[u8]) -> &[u8] {
    keyspace::split(row).map_or(row, |(_, key)| key)
}

/// Goes on after the first fault, so that a dry run records every read.
fn fault_of(view: &View<'_>, store: &Store, row: &[u8], record: &Record<'_>) -> Result<Option<String>> {
    let mut faults = Vec::new();
    if record.version == 0 || record.version > view.sequence() {
        faults.push("has a version that no commit has".into());
    }
    if record.dictionary as usize > store.dictionaries.len() {
        faults.push("needs a dictionary that is not stored".into());
    }
    match view.expand(store, key_of(row), *record, |_| ()) {
        Err(error) if error.is_corruption() => faults.push("does not decompress".into()),
        other => other?,
    }
    if let Some(at) = record.expires_at
        && view.peek(&keyspace::expiry(at, row), |_| ())?.is_none()
    {
        faults.push("is missing from the expiry list".into());
    }
    if let Some(range) = store.cleared.covering(key_of(row)).filter(|range| !range.hides(record.version))
        && view.peek(&keyspace::row(range.markers, key_of(row)), |_| ())?.is_none()
    {
        faults.push("is not marked as written since its range was cleared".into());
    }
    for (number, value) in index::unpack(record.entries) {
        if let Some(index) = store.index_numbered(number)
            && view.peek(&index.row(value, key_of(row)), |entry| entry.expires_at)? != Some(record.expires_at)
        {
            faults.push(format!("is missing from index {:?}", index.definition.name));
        }
    }
    if store.definition.kind == Kind::Relation {
        for (_, records, key) in view.end_records(store, key_of(row)) {
            let found = records.map(|records| view.peek(&keyspace::row(records.space, &key), |_| ()));
            if found.transpose()?.flatten().is_none() {
                faults.push("has an end that does not exist".into());
            }
        }
    }
    Ok((!faults.is_empty()).then(|| faults.join(" and ")))
}
