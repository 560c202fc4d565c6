//! Checks the invariants of the tables. Each statement judges only what it sees itself, so commits
//! and collection may go on between them.

use cairnkv_engine::Result;
use tokio_postgres::Row;

use crate::failure::Attempt;
use crate::key::{PREFIX_BYTES, digest_of};
use crate::server::Server;
use crate::sql::Query;

const PAGE_ROWS: i64 = 2048;
const MAX_FAULTS: usize = 100;

/// The primary key of a row.
type PrimaryKey = (Vec<u8>, Vec<u8>, i64);

pub fn verify(server: &Server) -> Result<Vec<String>> {
    let mut faults = server
        .call(async |connection| faults_of_head(&connection.query_one(Query::AuditHead, &[]).await?))?;
    let mut after: Option<PrimaryKey> = Some((Vec::new(), Vec::new(), i64::MIN));
    while let Some((prefix, digest, version)) = after.take() {
        let (found, last) = server.call(async |connection| {
            let (mut found, mut last) = (Vec::new(), None);
            for row in connection.query(Query::AuditRows, &[&prefix, &digest, &version, &PAGE_ROWS]).await? {
                last = Some(check_row(&row, &mut found)?);
            }
            Ok((found, last))
        })?;
        faults.extend(found);
        if faults.len() > MAX_FAULTS {
            faults.truncate(MAX_FAULTS);
            faults.push("there are more faults than these".into());
            break;
        }
        after = last;
    }
    Ok(faults)
}

fn faults_of_head(row: &Row) -> Attempt<Vec<String>> {
    let (latest, floor, records): (i64, i64, i64) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let mut faults = Vec::new();
    if latest.checked_sub(floor) != Some(records) {
        faults.push(format!(
            "{records} commits are on record after commit {floor}, but the latest is {latest}"
        ));
    }
    if row.try_get(3)? {
        faults.push(format!("the record of commits does not end with the latest, {latest}"));
    }
    Ok(faults)
}

fn check_row(row: &Row, faults: &mut Vec<String>) -> Attempt<PrimaryKey> {
    let (prefix, digest, version): PrimaryKey = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let tail: &[u8] = row.try_get(3)?;
    let lengths = if tail.is_empty() { 1..=PREFIX_BYTES } else { PREFIX_BYTES..=PREFIX_BYTES };
    let checks = [
        (!lengths.contains(&prefix.len()), "is split at the wrong place"),
        (digest != digest_of(tail), "does not match its digest"),
        (row.try_get(4)?, "is newer than the latest commit"),
        (row.try_get(5)?, "has left rows that will never be collected"),
    ];
    for (_, fault) in checks.iter().filter(|(failed, _)| *failed) {
        let start = prefix[..prefix.len().min(64)].escape_ascii();
        faults.push(format!("version {version} of the key \"{start}\" {fault}"));
    }
    Ok((prefix, digest, version))
}
