//! Turns records as they are stored into records as their codec wrote them.

use smallvec::SmallVec;

use super::View;
use crate::format::catalog::Store;
use crate::format::compression::{self, Dictionary, Prepared};
use crate::format::keyspace;
use crate::format::record::Record;
use crate::{Error, Result};

/// A record that was copied out of the cache or the engine, so that it is decompressed under no lock of theirs.
pub(crate) struct OwnedRecord {
    details: Record<'static>,
    entries: SmallVec<[u8; 32]>,
    value: Vec<u8>,
}

impl OwnedRecord {
    pub fn of(record: Record<'_>) -> Self {
        let details = Record { entries: &[], value: &[], ..record };
        Self { details, entries: SmallVec::from_slice(record.entries), value: record.value.into() }
    }

    pub fn record(&self) -> Record<'_> {
        Record { entries: &self.entries, value: &self.value, ..self.details }
    }
}

impl View<'_> {
    /// Lends `record` to `found` with its value decompressed and its codec's dictionary named.
    #[inline]
    pub(crate) fn expand<T>(
        &self,
        store: &Store,
        key: &[u8],
        record: Record<'_>,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<T> {
        let record = store.with_dictionary_name(record);
        if record.is_compressed { self.decompress(store, key, record, found) } else { Ok(found(record)) }
    }

    /// Like [`View::get_row`], with the record expanded. If `wants_value` refuses its version, the value
    /// may be left empty.
    #[inline]
    pub(super) fn get_expanded<T>(
        &self,
        store: &Store,
        key: &[u8],
        hidden: bool,
        wants_value: impl FnOnce(u64) -> bool,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<Option<T>> {
        let (mut found, mut copy) = (Some(found), None);
        let lent = self.get_row(store.space, key, hidden, |mut record| {
            if record.is_compressed {
                if wants_value(record.version) {
                    copy = Some(OwnedRecord::of(record));
                    return None;
                }
                record = Record { is_compressed: false, value: &[], ..record };
            }
            found.take().map(|found| found(store.with_dictionary_name(record)))
        })?;
        match copy.zip(found) {
            Some((copy, found)) => self.expand_cached(store, key, copy, found).map(Some),
            None => Ok(lent.flatten()),
        }
    }

    /// A rewritten record keeps its version. So the cache may give it to a snapshot that is older than
    /// its dictionary, and that snapshot then reads its own copy.
    #[inline(never)]
    fn expand_cached<T>(
        &self,
        store: &Store,
        key: &[u8],
        mut copy: OwnedRecord,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<T> {
        let (row, number) =
            (keyspace::row(store.space, key), compression::dictionary_number(&copy.value).unwrap_or(0));
        if number != 0 && store.compression.numbered(number).is_none() {
            copy = self.peek(&row, OwnedRecord::of)?.unwrap_or(copy);
        }
        self.expand(store, key, copy.record(), |record| {
            self.context.cache.keep_decompressed(&row, copy.record(), record.value);
            found(record)
        })
    }

    #[inline(never)]
    fn decompress<T>(
        &self,
        store: &Store,
        key: &[u8],
        record: Record<'_>,
        found: impl FnOnce(Record<'_>) -> T,
    ) -> Result<T> {
        let damaged = || Error::corrupted(format!("{} does not decompress", store.show(key)));
        let dictionary = match compression::dictionary_number(record.value).ok_or_else(damaged)? {
            0 => None,
            number => Some(self.prepared(store, store.compression.numbered(number).ok_or_else(damaged)?)?),
        };
        let lend = |value: &[u8]| found(Record { is_compressed: false, value, ..record });
        let compressor = &self.context.compressor;
        compressor
            .with_decoder(|decoder| decoder.decompress(record.value, dictionary, lend))?
            .ok_or_else(damaged)
    }

    /// One of the store's compression dictionaries, which is read on first use.
    #[inline]
    pub(crate) fn prepared<'d>(&self, store: &Store, dictionary: &'d Dictionary) -> Result<&'d Prepared> {
        match dictionary.slot.get() {
            Some(prepared) => Ok(prepared),
            None => self.read_dictionary(store, dictionary).map(|read| dictionary.slot.get_or_init(|| read)),
        }
    }

    /// Reads and checks the row of a compression dictionary.
    #[cold]
    pub(crate) fn read_dictionary(&self, store: &Store, dictionary: &Dictionary) -> Result<Prepared> {
        let row = keyspace::compression_dictionary(store.id, dictionary.number);
        let prepared = self.peek(&row, |record| record.value.to_vec())?.and_then(Prepared::new);
        prepared.filter(|prepared| prepared.hash() == dictionary.hash).ok_or_else(|| {
            let (number, name) = (dictionary.number, &store.definition.name);
            Error::corrupted(format!("compression dictionary {number} of {name:?} is missing or damaged"))
        })
    }
}
