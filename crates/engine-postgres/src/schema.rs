//! Creates, recognises, migrates and drops the tables. One that is not recognised is never touched.
//!
//! Every read and commit also fetches the token of the `floor` row. It is the database's id and, from
//! format 2 on, the format's number, so a migration stops the clients that are already connected.

use std::io;

use cairnkv_engine::{Error, Result};
use ring::rand::{SystemRandom, generate};
use tokio_postgres::error::SqlState;

use crate::connection::Connection;
use crate::failure::{Attempt, Failure};
use crate::sql::{BEGIN, Query, Tables};

const FORMAT: u8 = 2;
const TOKEN_BYTES: usize = 16;
const MARK: &[u8] = b"cairnkv";

/// The columns and the primary key of each table, in the order of [`Tables::names`].
const LAYOUTS: [(&str, &str); 4] = [
    ("prefix bytea, digest bytea, version int8, tail bytea NOT NULL, value bytea", "prefix, digest, version"),
    ("name text, number int8 NOT NULL, token bytea NOT NULL", "name"),
    (
        "number int8, part int8, token bytea NOT NULL, made timestamptz NOT NULL, keys int8 NOT NULL, \
         prefixes bytea[] NOT NULL, digests bytea[] NOT NULL",
        "number, part",
    ),
    ("holder bytea, oldest int8 NOT NULL, expires timestamptz NOT NULL", "holder"),
];

/// Random bytes that name a database, a commit or a lease.
pub fn new_token() -> Result<Vec<u8>> {
    let random = generate::<[u8; TOKEN_BYTES]>(&SystemRandom::new());
    Ok(random.map_err(|_| io::Error::other("the system gave no random bytes"))?.expose().to_vec())
}

/// What the tables hold.
pub struct Found {
    /// Tells this database from a later one of the same name.
    pub id: Vec<u8>,
    pub is_current_format: bool,
}

/// The database's id in the token of the `floor` row, unless a later version has migrated the tables.
pub fn database_id<'a>(token: &'a [u8], tables: &Tables) -> Result<&'a [u8]> {
    match token.split_at_checked(TOKEN_BYTES) {
        Some((_, &[format, ..])) if format > FORMAT => Err(unsupported(format.into(), tables)),
        Some((id, _)) => Ok(id),
        None => Ok(token),
    }
}

fn unsupported(format: i64, tables: &Tables) -> Error {
    let name = &tables.rows;
    Error::UnsupportedFormat(format!("{name} is in format {format}, and this version reads up to {FORMAT}"))
}

fn quoted(tables: &Tables) -> [&str; 4] {
    [&tables.rows, &tables.head, &tables.commits, &tables.leases]
}

/// The names of each table's columns. A table that is missing has none.
async fn columns(connection: &Connection) -> Attempt<[Vec<String>; 4]> {
    let Connection { client, tables, .. } = connection;
    let catalog = "SELECT c.relname::text, a.attname::text FROM pg_catalog.pg_class c
        LEFT JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
        WHERE c.relname = ANY ($1::text[]::name[]) AND pg_catalog.pg_table_is_visible(c.oid) ORDER BY a.attnum";
    let mut columns: [Vec<String>; 4] = Default::default();
    for row in client.query(catalog, &[&&tables.names[..]]).await? {
        let table: &str = row.try_get(0)?;
        if let Some(place) = tables.names.iter().position(|name| name == table) {
            columns[place].push(row.try_get::<_, Option<String>>(1)?.unwrap_or_default());
        }
    }
    Ok(columns)
}

fn has_layout(columns: &[String], place: usize) -> bool {
    columns.iter().eq(LAYOUTS[place].0.split(", ").filter_map(|column| column.split(' ').next()))
}

/// The database in these tables, or `None` when none of them exists.
pub async fn inspect(connection: &Connection) -> Attempt<Option<Found>> {
    let Connection { client, tables, .. } = connection;
    let columns = columns(connection).await?;
    let Some(taken) = columns.iter().position(|columns| !columns.is_empty()) else { return Ok(None) };
    let is_ours = |place: usize| has_layout(&columns[place], place);
    let foreign = Failure::from(Error::InvalidOption(format!(
        "{} already exists and is not part of a whole cairnkv database named {}; choose another table name, \
         or destroy it if it is what is left of one",
        quoted(tables)[taken],
        tables.rows
    )));
    if !is_ours(1) {
        return Err(foreign);
    }
    let head = &tables.head;
    let marker = format!(
        "SELECT number, token, (SELECT token FROM {head} WHERE name = 'floor') FROM {head} WHERE name = 'format'"
    );
    let marker = client.query_opt(&marker, &[]).await?;
    let Some(marker) = marker.filter(|row| row.try_get::<_, &[u8]>(1).is_ok_and(|mark| mark == MARK)) else {
        return Err(foreign);
    };
    let format: i64 = marker.try_get(0)?;
    if !(1..=FORMAT.into()).contains(&format) {
        return Err(unsupported(format, tables).into());
    }
    if !(0..4).all(is_ours) {
        return Err(foreign);
    }
    let token: Option<&[u8]> = marker.try_get(2)?;
    let token = token.ok_or_else(|| Error::Corrupted(format!("the table {head} has lost a row")))?;
    Ok(Some(Found { id: database_id(token, tables)?.to_vec(), is_current_format: format == FORMAT.into() }))
}

/// The database, which is made first if there is none.
pub async fn ensure(connection: &Connection, restoring: bool) -> Attempt<Found> {
    if let Some(found) = inspect(connection).await? {
        return Ok(found);
    }
    let (Connection { client, tables, .. }, token) = (connection, new_token()?);
    let create = async {
        client.batch_execute(BEGIN).await?;
        for (table, (columns, key)) in quoted(tables).into_iter().zip(LAYOUTS) {
            client.batch_execute(&format!("CREATE TABLE {table} ({columns}, PRIMARY KEY ({key}))")).await?;
        }
        let head = &tables.head;
        let rows = format!(
            "INSERT INTO {head} VALUES ('format', {FORMAT}, $1), ('latest', 0, $2), ('floor', 0, $3)"
        );
        client.execute(&rows, &[&MARK, &token, &[&token[..], &[FORMAT]].concat()]).await?;
        if restoring {
            client.batch_execute(&format!("INSERT INTO {head} VALUES ('unfinished', 0, '')")).await?;
        }
        client.batch_execute("COMMIT").await
    };
    let raced = [SqlState::UNIQUE_VIOLATION, SqlState::DUPLICATE_TABLE, SqlState::DUPLICATE_OBJECT];
    match create.await {
        Ok(()) => Ok(Found { id: token, is_current_format: true }),
        // The next attempt finds the tables of whoever won.
        Err(error) if error.code().is_some_and(|code| raced.contains(code)) => {
            Err(Failure::Transient(format!("the name {} is taken", tables.rows)))
        }
        Err(error) => Err(error.into()),
    }
}

/// Takes tables from format 1 to format 2, unless someone else has. Their rows stay as they are.
pub async fn migrate(connection: &Connection) -> Attempt<()> {
    let head = &connection.tables.head;
    let mark = format!(
        "UPDATE {head} SET number = CASE name WHEN 'format' THEN {FORMAT} ELSE number END,
           token = CASE name WHEN 'floor' THEN token || $1::bytea ELSE token END
         WHERE name IN ('format', 'floor') AND (SELECT number FROM {head} WHERE name = 'format') = 1"
    );
    connection.command(BEGIN).await?;
    // Under the write lock, so that a commit of an older client has either ended or will see the mark.
    connection.query_one(Query::Lock, &[]).await?;
    connection.client.execute(&mark, &[&&[FORMAT][..]]).await?;
    connection.command("COMMIT").await
}

/// Whether the tables were made for a restore that has not yet marked their rows as unfinished.
pub async fn is_unfinished(connection: &Connection) -> Attempt<bool> {
    let mark = format!("SELECT 1 FROM {} WHERE name = 'unfinished'", connection.tables.head);
    Ok(connection.client.query_opt(&mark, &[]).await?.is_some())
}

pub async fn finish_creation(connection: &Connection) -> Attempt<()> {
    connection.command(&format!("DELETE FROM {} WHERE name = 'unfinished'", connection.tables.head)).await?;
    Ok(())
}

pub async fn destroy(connection: &Connection) -> Attempt<()> {
    let exists = match inspect(connection).await {
        // Some of the tables or their rows are lost. What is left is ours if all of it looks it.
        Err(failure @ Failure::Permanent(Error::InvalidOption(_) | Error::Corrupted(_))) => {
            let columns = columns(connection).await?;
            let is_ours = |place: usize| columns[place].is_empty() || has_layout(&columns[place], place);
            if !(0..4).all(is_ours) {
                return Err(failure);
            }
            true
        }
        found => found?.is_some(),
    };
    if exists {
        connection
            .command(&format!("DROP TABLE IF EXISTS {}", quoted(&connection.tables).join(", ")))
            .await?;
    }
    Ok(())
}

/// The bytes of the tables and their indexes, or 0 on a server that does not tell.
pub async fn size(connection: &Connection) -> Attempt<u64> {
    let sum = "SELECT sum(pg_total_relation_size(name::regclass))::int8 FROM unnest($1::text[]) AS t (name)";
    match connection.client.query_one(sum, &[&&quoted(&connection.tables)[..]]).await.map_err(Failure::from) {
        Ok(row) => Ok(row.try_get(0).map_or(0, i64::unsigned_abs)),
        Err(Failure::Permanent(Error::Unavailable(_))) => Ok(0),
        Err(failure) => Err(failure),
    }
}
