//! The names of the tables, and every statement that reads or changes their rows.

use cairnkv_engine::{Error, Result};

/// The server cuts names at 63 bytes, and the longest suffix takes 8.
const MAX_NAME_BYTES: usize = 55;

pub const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// Quoted names.
pub struct Tables {
    pub rows: String,
    pub head: String,
    pub commits: String,
    pub leases: String,
    /// The same four, unquoted.
    pub names: [String; 4],
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Query {
    Head,
    Floor,
    Get,
    GetMany,
    Forward,
    Reverse,
    Puts,
    Lock,
    Write,
    Advance,
    CommitToken,
    Lease,
    Release,
    LockFloor,
    DropLapsedLeases,
    RaiseFloor,
    Pending,
    Collect,
    AuditHead,
    AuditRows,
}

impl Tables {
    pub fn new(name: &str) -> Result<Self> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains('\0') {
            return Err(Error::InvalidOption(format!(
                "the table name {name:?} is {} bytes long; choose one of 1 to {MAX_NAME_BYTES} bytes without a zero byte",
                name.len()
            )));
        }
        let names = ["", "$head", "$commits", "$leases"].map(|suffix| format!("{name}{suffix}"));
        let [rows, head, commits, leases] =
            names.each_ref().map(|name| format!("\"{}\"", name.replace('"', "\"\"")));
        Ok(Self { rows, head, commits, leases, names })
    }

    pub fn text(&self, query: Query) -> String {
        let Self { rows, head, commits, leases, .. } = self;
        let value = |prefix: &str, digest: &str, version: &str| {
            format!(
                "(SELECT r.value FROM {rows} r WHERE r.prefix = {prefix} AND r.digest = {digest}
                  AND r.version <= {version} ORDER BY r.version DESC LIMIT 1)"
            )
        };
        let keys = "unnest($1::bytea[], $2::bytea[]) WITH ORDINALITY AS k (prefix, digest, place)";
        let latest = format!("(SELECT number FROM {head} WHERE name = 'latest')");
        let floor = format!("(SELECT number FROM {head} WHERE name = 'floor')");
        let millisecond = "INTERVAL '1 millisecond'";
        match query {
            // With the values of some keys, unless the caller knows this commit already. Each value
            // is cut to $4 bytes.
            Query::Head => format!(
                "SELECT h.number, h.token, f.token, CASE WHEN h.token <> $3::bytea THEN
                   ARRAY(SELECT substring({} FROM 1 FOR $4::int4) FROM {keys} ORDER BY k.place) END
                 FROM {head} h, {head} f WHERE h.name = 'latest' AND f.name = 'floor'",
                value("k.prefix", "k.digest", "h.number")
            ),
            Query::Floor => format!("SELECT number, token FROM {head} WHERE name = 'floor'"),
            Query::Get => format!(
                "SELECT number, token, {} FROM {head} WHERE name = 'floor'",
                value("$1::bytea", "$2::bytea", "$3::int8")
            ),
            // Leaves out the values that no longer fit in $4 bytes.
            Query::GetMany => format!(
                "SELECT place, value FROM (
                   SELECT place, value, sum(octet_length(value)) OVER (ORDER BY place)::int8 AS total
                   FROM (SELECT k.place, {} AS value FROM {keys} OFFSET 0) found
                 ) sized WHERE value IS NULL OR total <= $4::int8",
                value("k.prefix", "k.digest", "$3::int8")
            ),
            // At most $6 rows, ending with the one that reaches $7 bytes. Each has its place among the keys, removed
            // ones included, and the span's last key comes even if it was removed. That shows where the gaps are.
            Query::Forward | Query::Reverse => {
                let order = if query == Query::Forward { "prefix, tail" } else { "prefix DESC, tail DESC" };
                format!(
                    "SELECT prefix || tail, value, place FROM (
                       SELECT *, sum(size) OVER (ORDER BY {order} ROWS UNBOUNDED PRECEDING)::int8 AS total FROM (
                         SELECT *, octet_length(prefix) + octet_length(tail) + coalesce(octet_length(value), 0) AS size FROM (
                           SELECT *, row_number() OVER keys AS place, lead(true) OVER keys IS NULL AS is_last FROM (
                             SELECT DISTINCT ON (prefix, tail) prefix, tail, value FROM {rows}
                             WHERE prefix >= $1::bytea AND (prefix > $1 OR tail >= $2::bytea)
                               AND prefix <= $3::bytea AND (prefix < $3 OR tail < $4::bytea) AND version <= $5::int8
                             ORDER BY {order}, version DESC
                           ) newest WINDOW keys AS (ORDER BY {order} ROWS UNBOUNDED PRECEDING)
                         ) placed WHERE value IS NOT NULL OR is_last ORDER BY {order} LIMIT $6::int8
                       ) page
                     ) sized WHERE total - size < $7::int8 ORDER BY {order}"
                )
            }
            // At most $5 of the keys that were put after commit ($1, $2) and up to commit ($3, $4). NULL if those
            // commits have been collected or lost.
            Query::Puts => format!(
                "SELECT CASE WHEN {floor} <= $1::int8
                   AND (SELECT token FROM {commits} WHERE number = $1 LIMIT 1) = $2::bytea
                   AND (SELECT token FROM {commits} WHERE number = $3::int8 LIMIT 1) = $4::bytea
                 THEN ARRAY(
                   SELECT k.prefix || r.tail FROM {commits} c, unnest(c.prefixes, c.digests) AS k (prefix, digest), LATERAL (
                     SELECT tail FROM {rows} WHERE prefix = k.prefix AND digest = k.digest AND version = c.number
                       AND value IS NOT NULL OFFSET 0
                   ) r WHERE c.number > $1 AND c.number <= $3 LIMIT $5::int8
                 ) END"
            ),
            Query::Lock => format!("SELECT number FROM {head} WHERE name = 'latest' FOR UPDATE"),
            Query::Write => format!(
                "WITH noted AS (
                   INSERT INTO {commits} VALUES ($5::int8, $6::int8, $7::bytea, now(),
                     array_length($1::bytea[], 1), $1::bytea[], $2::bytea[])
                   RETURNING number
                 ) INSERT INTO {rows} SELECT prefix, digest, $5, tail, value
                   FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bytea[]) AS k (prefix, digest, tail, value)"
            ),
            Query::Advance => format!("UPDATE {head} SET number = $1, token = $2 WHERE name = 'latest'"),
            Query::CommitToken => format!(
                "SELECT (SELECT token FROM {commits} WHERE number = $1::int8 LIMIT 1), {floor} >= $1::int8"
            ),
            Query::Lease => format!(
                "INSERT INTO {leases} VALUES ($1, $2, now() + $3::int8 * {millisecond})
                 ON CONFLICT (holder) DO UPDATE SET oldest = excluded.oldest, expires = excluded.expires"
            ),
            Query::Release => format!("DELETE FROM {leases} WHERE holder = $1"),
            Query::LockFloor => format!("SELECT number FROM {head} WHERE name = 'floor' FOR UPDATE SKIP LOCKED"),
            Query::DropLapsedLeases => format!("DELETE FROM {leases} WHERE expires < now()"),
            // The oldest parts that no lease needs and that are at least $1 milliseconds old.
            Query::Pending => format!(
                "SELECT number, part, keys FROM (
                   SELECT number, part, made, keys FROM {commits} ORDER BY number, part LIMIT $2::int8
                 ) c WHERE number <= least($3::int8, (SELECT min(oldest) FROM {leases} WHERE expires >= now()))
                   AND made <= now() - $1::int8 * {millisecond} ORDER BY number, part"
            ),
            Query::RaiseFloor => format!("UPDATE {head} SET number = $1 WHERE name = 'floor' AND number < $1"),
            // Removes what the parts up to ($1, $2) superseded, and their marks of removal.
            Query::Collect => format!(
                "WITH done AS (
                   DELETE FROM {commits} WHERE (number, part) <= ($1::int8, $2::int8) RETURNING number, prefixes, digests
                 ), newest AS (
                   SELECT k.prefix, k.digest, max(done.number) AS version
                   FROM done, unnest(done.prefixes, done.digests) AS k (prefix, digest) GROUP BY k.prefix, k.digest
                 ), stale AS (
                   SELECT s.* FROM newest n, LATERAL (
                     SELECT prefix, digest, version FROM {rows} WHERE prefix = n.prefix AND digest = n.digest
                       AND version <= n.version AND (version < n.version OR value IS NULL) OFFSET 0
                   ) s
                 ) DELETE FROM {rows} r WHERE (r.prefix, r.digest, r.version) IN (SELECT * FROM stale)"
            ),
            Query::AuditHead => format!(
                "SELECT h.number, {floor}, (SELECT count(DISTINCT number) FROM {commits} WHERE number > {floor}),
                   EXISTS (SELECT 1 FROM {commits} c WHERE c.number > h.number OR c.number = h.number AND c.token <> h.token)
                 FROM {head} h WHERE h.name = 'latest'"
            ),
            Query::AuditRows => format!(
                "SELECT prefix, digest, version, tail, version > {latest},
                   CASE WHEN (SELECT 1 FROM {commits} c WHERE c.number = r.version LIMIT 1) IS NULL THEN
                     value IS NULL OR (SELECT 1 FROM {rows} o WHERE o.prefix = r.prefix AND o.digest = r.digest
                                       AND o.version < r.version LIMIT 1) IS NOT NULL
                   ELSE false END
                 FROM {rows} r WHERE (prefix, digest, version) > ($1::bytea, $2::bytea, $3::int8)
                 ORDER BY prefix, digest, version LIMIT $4::int8"
            ),
        }
    }
}
