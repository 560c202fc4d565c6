//! Fetches values and pages as they stood at one commit.

use std::future::poll_fn;
use std::task::Poll;

use cairnkv_engine::gaps::between;
use cairnkv_engine::{Bytes, Direction, Result, ScanHint};
use futures_util::future::{maybe_done, try_join3};
use tokio_postgres::Row;

use crate::cache::{CachedValue, Page};
use crate::connection::Connection;
use crate::failure::Attempt;
use crate::key::{Columns, digest_of, split};
use crate::schema::database_id;
use crate::server::Server;
use crate::sql::Query;

const KEYS_PER_STATEMENT: usize = 4096;
pub const MAX_PAGE_ROWS: usize = 8192;
/// Passing this many removed keys costs about as much as a statement.
const MIN_GAP_KEYS: i64 = 64;

/// The oldest readable commit, as read after a fetch. Garbage collection raises the floor in the same
/// transaction that removes versions, so a fetch at or above the floor has missed none.
pub struct Floor {
    pub number: i64,
    pub database: Vec<u8>,
}

impl Floor {
    fn of(row: &Row, connection: &Connection) -> Attempt<Self> {
        let database = database_id(row.try_get(1)?, &connection.tables)?.to_vec();
        Ok(Self { number: row.try_get(0)?, database })
    }
}

#[derive(Default)]
pub struct Fetched {
    pub values: Vec<CachedValue>,
    pub pages: Vec<Page>,
    /// The start and end of each stretch in which a page passed many removed keys.
    pub gaps: Vec<(Bytes, Bytes)>,
}

fn value_in(row: &Row, column: usize) -> Attempt<Option<Bytes>> {
    Ok(row.try_get::<_, Option<&[u8]>>(column)?.map(Bytes::from))
}

pub fn get(server: &Server, version: i64, key: &[u8]) -> Result<(Option<Bytes>, Floor)> {
    let (prefix, tail) = split(key);
    let digest = digest_of(tail);
    server.call(async |connection| {
        let row = connection.query_one(Query::Get, &[&prefix, &digest, &version]).await?;
        Ok((value_in(&row, 2)?, Floor::of(&row, connection)?))
    })
}

/// One round trip for about `bytes` at most. Keys whose values do not fit are left unanswered;
/// every scan gets a page, with at least one row if it has any.
pub fn fetch(
    server: &Server,
    version: i64,
    keys: &[&[u8]],
    hints: &[ScanHint<'_>],
    bytes: usize,
) -> Result<(Fetched, Floor)> {
    let groups = keys.chunks(KEYS_PER_STATEMENT);
    let (group_bytes, page_bytes) = (bytes / groups.len().max(1), (bytes / hints.len().max(1)).max(1));
    server.call(async |connection| {
        // Prepared beforehand, or the floor would be read ahead of the rows.
        for query in [Query::GetMany, Query::Forward, Query::Reverse] {
            connection.prepare(query).await?;
        }
        let (values, pages, floor) = try_join3(
            in_order(groups.clone().map(|keys| get_many(connection, version, keys, group_bytes))),
            in_order(hints.iter().map(|hint| page(connection, version, hint, page_bytes))),
            connection.query_one(Query::Floor, &[]),
        )
        .await?;
        let (pages, gaps): (Vec<_>, Vec<_>) = pages.into_iter().unzip();
        Ok((Fetched { values: values.concat(), pages, gaps: gaps.concat() }, Floor::of(&floor, connection)?))
    })
}

/// Sends every request at the first poll, which `try_join_all` does not promise for a long list.
async fn in_order<T>(requests: impl Iterator<Item = impl Future<Output = Attempt<T>>>) -> Attempt<Vec<T>> {
    let mut requests: Vec<_> = requests.map(|request| Box::pin(maybe_done(request))).collect();
    poll_fn(|context| {
        for request in &mut requests {
            let _ = request.as_mut().poll(context);
        }
        Poll::Ready(())
    })
    .await;
    let mut results = Vec::with_capacity(requests.len());
    for mut request in requests {
        request.as_mut().await;
        results.extend(request.as_mut().take_output().transpose()?);
    }
    Ok(results)
}

async fn get_many(
    connection: &Connection,
    version: i64,
    keys: &[&[u8]],
    bytes: usize,
) -> Attempt<Vec<CachedValue>> {
    let Columns { prefixes, digests, .. } = Columns::of(keys.iter().copied());
    let mut values = Vec::with_capacity(keys.len());
    for row in connection.query(Query::GetMany, &[&prefixes, &digests, &version, &(bytes as i64)]).await? {
        if let Some(key) = keys.get((row.try_get::<_, i64>(0)? - 1) as usize) {
            values.push((Bytes::from(*key), value_in(&row, 1)?));
        }
    }
    Ok(values)
}

async fn page(
    connection: &Connection,
    version: i64,
    hint: &ScanHint<'_>,
    max_bytes: usize,
) -> Attempt<(Page, Vec<(Bytes, Bytes)>)> {
    let ((start, start_tail), (end, end_tail)) = (split(hint.span.start), split(hint.span.end));
    let query = if hint.direction == Direction::Forward { Query::Forward } else { Query::Reverse };
    let limit = hint.rows.clamp(1, MAX_PAGE_ROWS);
    let found = connection
        .query(query, &[&start, &start_tail, &end, &end_tail, &version, &(limit as i64), &(max_bytes as i64)])
        .await?;
    let mut page = Page { rows: Vec::with_capacity(found.len()), ..Page::default() };
    let (mut gaps, mut last_place) = (Vec::new(), 0);
    for row in found {
        let (key, value, place): (&[u8], Option<&[u8]>, i64) =
            (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
        if place - std::mem::replace(&mut last_place, place) > MIN_GAP_KEYS {
            let last = page.rows.last().map(|(key, _)| &**key);
            gaps.push(between(hint.span, hint.direction, last, value.map(|_| key)));
        }
        match value {
            Some(value) => {
                page.bytes += key.len() + value.len();
                page.rows.push((key.into(), value.into()));
            }
            None => page.complete = true,
        }
    }
    page.complete |= page.rows.len() < limit && page.bytes < max_bytes;
    Ok((page, gaps))
}
