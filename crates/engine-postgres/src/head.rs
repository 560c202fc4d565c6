//! Follows the latest commit.
//!
//! Invariant: the latest snapshot is always pinned and no older one is handed out. So a lease,
//! which names the oldest pin, also covers every snapshot taken before it is next renewed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use cairnkv_engine::{Batch, Bytes, Result};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::cache::CachedValue;
use crate::commit_id::CommitId;
use crate::connection::Connection;
use crate::failure::{Attempt, destroyed};
use crate::key::Columns;
use crate::schema::database_id;
use crate::snapshot::{PostgresSnapshot, Shared};
use crate::sql::Query;

/// Longer values are not worth sending to a snapshot that may never ask.
const MAX_CARRIED_VALUE_BYTES: usize = 16 << 10;
const MAX_CARRIED_BATCH_BYTES: usize = 256 << 10;

pub struct Head {
    pub shared: Arc<Shared>,
    latest: Mutex<Arc<PostgresSnapshot>>,
    polls: Mutex<Polls>,
    poll_ended: Condvar,
}

#[derive(Default)]
struct Polls {
    started: u64,
    ended: u64,
    failure: Option<cairnkv_engine::Error>,
}

impl Head {
    /// Starts at the empty database, which pins everything until the first `refresh`.
    pub fn new(shared: Arc<Shared>) -> Self {
        let empty = CommitId { number: 0, token: shared.database.clone() };
        let latest = Mutex::new(PostgresSnapshot::new(&shared, empty, 0, Vec::new()));
        Self { shared, latest, polls: Mutex::default(), poll_ended: Condvar::new() }
    }

    fn latest(&self) -> Arc<PostgresSnapshot> {
        self.latest.lock().clone()
    }

    /// The latest snapshot, by a query that started after this call. Callers that arrive during
    /// one query share the next.
    pub fn refresh(&self) -> Result<Arc<PostgresSnapshot>> {
        let mut polls = self.polls.lock();
        let needed = polls.started + 1;
        while polls.ended < needed {
            if polls.started > polls.ended {
                self.poll_ended.wait(&mut polls);
                continue;
            }
            polls.started += 1;
            let poll = || self.shared.server.call(async |connection| self.read(connection).await);
            polls.failure = MutexGuard::unlocked(&mut polls, poll).err();
            polls.ended += 1;
            self.poll_ended.notify_all();
        }
        polls.failure.clone().map_or_else(|| Ok(self.latest()), Err)
    }

    pub async fn read(&self, connection: &Connection) -> Attempt<Arc<PostgresSnapshot>> {
        let before = self.latest();
        let keys = self.shared.hot_keys.lock().keys(before.serial);
        let Columns { prefixes, digests, .. } = Columns::of(keys.iter().map(|key| &**key));
        let cut = MAX_CARRIED_VALUE_BYTES as i32 + 1;
        let row =
            connection.query_one(Query::Head, &[&prefixes, &digests, &before.commit_id.token, &cut]).await?;
        if database_id(row.try_get(2)?, &connection.tables)? != self.shared.database {
            return Err(destroyed().into());
        }
        let commit_id = CommitId { number: row.try_get(0)?, token: row.try_get(1)? };
        let values: Option<Vec<Option<&[u8]>>> = row.try_get(3)?;
        let known = keys
            .into_iter()
            .zip(values.unwrap_or_default())
            .filter(|(_, value)| value.is_none_or(|value| value.len() <= MAX_CARRIED_VALUE_BYTES))
            .map(|(key, value)| (key, value.map(Bytes::from)));
        let went_back = commit_id.number <= before.commit_id.number && commit_id != before.commit_id;
        let mut latest = self.latest.lock();
        let valid_from = &self.shared.first_valid_serial;
        // The server failed over to a replica that lagged, or was restored from a backup.
        let first_to_notice = went_back && before.serial >= valid_from.load(SeqCst);
        if first_to_notice {
            valid_from.store(latest.serial + 1, SeqCst);
        }
        if first_to_notice || commit_id.number > latest.commit_id.number {
            *latest = PostgresSnapshot::new(&self.shared, commit_id, latest.serial + 1, known.collect());
        }
        Ok(latest.clone())
    }

    /// Makes our own commit the latest snapshot. Its cache starts with the hot keys of `base` and the
    /// batch, so no query is needed.
    pub fn advance(&self, base: &PostgresSnapshot, commit_id: CommitId, batch: &Batch) {
        self.shared.gaps.commit(&base.commit_id, &commit_id, batch);
        let hot_keys = self.shared.hot_keys.lock().keys(base.serial);
        let cache = base.cache.lock();
        let carry =
            |key: Bytes| batch.get(&key).cloned().or_else(|| cache.value(&key)).map(|value| (key, value));
        let mut known: Vec<CachedValue> = hot_keys.into_iter().filter_map(carry).collect();
        drop(cache);
        let size = |value: &Option<Bytes>| value.as_ref().map_or(0, |value| value.len());
        known.retain(|(_, value)| size(value) <= MAX_CARRIED_VALUE_BYTES);
        if batch.iter().map(|(key, value)| key.len() + size(value)).sum::<usize>() <= MAX_CARRIED_BATCH_BYTES
        {
            known.extend(batch.iter().map(|(key, value)| (key.clone(), value.clone())));
        }
        let mut latest = self.latest.lock();
        if commit_id == latest.commit_id {
            latest.cache.lock().add(known, []);
        } else if commit_id.number > latest.commit_id.number {
            *latest = PostgresSnapshot::new(&self.shared, commit_id, latest.serial + 1, known);
        }
    }
}
