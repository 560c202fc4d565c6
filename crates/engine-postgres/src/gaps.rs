//! Keeps the [`Gaps`] of a database that other clients write too, and cuts scans into the pieces between them.
//!
//! This engine's own commits are heard as they are made. The keys that others put are fetched when a scan
//! could use a gap, so a client that has met no removed rows never asks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cairnkv_engine::gaps::{Gaps, Pieces};
use cairnkv_engine::{Batch, Bytes, Result, ScanHint, Span};
use parking_lot::Mutex;

use crate::commit_id::CommitId;
use crate::server::Server;
use crate::sql::Query;

/// Each piece is a statement. The last takes the rest of the span, with whatever gaps it has.
const MAX_PIECES: usize = 8;
/// Finding the gaps again is cheaper than catching up with more puts than this.
const MAX_MISSED_PUTS: usize = 8192;

#[derive(Default)]
pub struct FollowedGaps(Mutex<Option<Followed>>);

#[derive(Clone)]
struct Followed {
    gaps: Arc<Gaps>,
    /// The last commit that they have heard of.
    newest: CommitId,
    /// The snapshot that they began with. An earlier one may hold commits that the server has lost.
    first_serial: u64,
}

/// A snapshot's use of the gaps.
pub struct GapsAt<'a> {
    pub followed: &'a FollowedGaps,
    pub server: &'a Server,
    pub first_valid_serial: &'a AtomicU64,
    pub commit_id: &'a CommitId,
    pub serial: u64,
}

impl FollowedGaps {
    /// Hears of this engine's commit of `batch`, which came after `base`.
    pub fn commit(&self, base: &CommitId, commit_id: &CommitId, batch: &Batch) {
        if let Some(followed) = self.0.lock().as_mut().filter(|followed| followed.newest == *base) {
            let puts = batch.iter().filter(|(_, value)| value.is_some());
            followed.gaps.commit(commit_id.number as u64, puts.map(|(key, _)| &**key));
            followed.newest = commit_id.clone();
        }
    }
}

impl GapsAt<'_> {
    /// The start and end of each piece of a scan, in its order.
    pub fn pieces(&self, hint: &ScanHint<'_>) -> Result<Vec<(Bytes, Bytes)>> {
        let ScanHint { span, direction, .. } = *hint;
        let is_of_use = |followed: &Followed| {
            let number = followed.newest.number.min(self.commit_id.number);
            followed.gaps.first(span, direction, number as u64).is_some()
        };
        let gaps =
            self.followed().filter(is_of_use).map(|followed| self.catch_up(followed)).transpose()?.flatten();
        let (mut pieces, mut found) = (Pieces::of(span, direction), Vec::new());
        loop {
            let gaps = gaps.as_ref().filter(|_| found.len() + 1 < MAX_PIECES);
            match pieces.next(|rest| gaps?.first(rest, direction, self.commit_id.number as u64)) {
                Some(piece) if piece.is_empty() => {}
                Some(piece) => found.push((piece.start.into(), piece.end.into())),
                None => return Ok(found),
            }
        }
    }

    /// Notes that this snapshot has no row in `span`.
    pub fn learn(&self, span: Span<'_>) -> Result<()> {
        let caught_up = self.followed().map(|followed| self.catch_up(followed)).transpose()?.flatten();
        let gaps = caught_up.or_else(|| {
            let mut followed = self.followed.0.lock();
            followed.is_none().then(|| {
                let gaps = Arc::new(Gaps::new(self.commit_id.number as u64));
                followed
                    .insert(Followed { gaps, newest: self.commit_id.clone(), first_serial: self.serial })
                    .gaps
                    .clone()
            })
        });
        gaps.inspect(|gaps| gaps.learn(span, self.commit_id.number as u64));
        Ok(())
    }

    fn followed(&self) -> Option<Followed> {
        let mut followed = self.followed.0.lock();
        followed.take_if(|followed| followed.first_serial < self.first_valid_serial.load(SeqCst));
        followed.clone().filter(|followed| followed.first_serial <= self.serial)
    }

    /// Tells the gaps of the commits up to this snapshot's. Drops them if those can no longer be listed.
    fn catch_up(&self, Followed { gaps, newest, .. }: Followed) -> Result<Option<Arc<Gaps>>> {
        let wanted = self.commit_id;
        if newest.number > wanted.number || newest == *wanted {
            return Ok(Some(gaps));
        }
        let limit = MAX_MISSED_PUTS as i64;
        let puts = self.server.call(async |connection| {
            let row = connection
                .query_one(
                    Query::Puts,
                    &[&newest.number, &newest.token, &wanted.number, &wanted.token, &limit],
                )
                .await?;
            Ok(row.try_get::<_, Option<Vec<Vec<u8>>>>(0)?)
        })?;
        let mut slot = self.followed.0.lock();
        let Some(followed) = slot.as_mut().filter(|followed| Arc::ptr_eq(&followed.gaps, &gaps)) else {
            return Ok(None);
        };
        match puts.filter(|puts| puts.len() < MAX_MISSED_PUTS) {
            // Another thread has gone further meanwhile.
            Some(_) if followed.newest.number >= wanted.number => {}
            Some(mut puts) => {
                puts.sort_unstable();
                gaps.commit(wanted.number as u64, puts.iter().map(Vec::as_slice));
                followed.newest = wanted.clone();
            }
            None => *slot = None,
        }
        Ok(slot.is_some().then_some(gaps))
    }
}
