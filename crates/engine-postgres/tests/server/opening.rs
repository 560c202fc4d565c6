//! Names, formats, roles and URLs.

use std::time::Duration;

use cairnkv_engine::conformance::read;
use cairnkv_engine::{Engine, Error};
use cairnkv_engine_postgres::{Options, Postgres};

use crate::support::{Table, get, put, sql, url, url_parts};

fn refusal(options: Options) -> Error {
    Postgres::open(options).map(drop).unwrap_err()
}

#[test]
fn any_name_that_fits_is_its_own_table() {
    let stem = Table::new().0.clone();
    let tables = ["\"; --", ".É $1 'x'", "a", "A", &"n".repeat(34)].map(|end| Table(format!("{stem}{end}")));
    tables.iter().for_each(|table| put(&table.open(), "name", &table.0).unwrap());
    for table in &tables {
        let engine = table.open();
        assert_eq!(get(&engine, "name").unwrap(), table.0);
        assert!(engine.size_on_disk().unwrap() > 0);
    }
    for table in [String::new(), "a\0b".into(), "é".repeat(28)] {
        assert!(matches!(refusal(Options { table, ..tables[0].options() }), Error::InvalidOption(_)));
    }
}

#[test]
fn a_foreign_table_is_neither_opened_nor_destroyed() {
    for name in ["@", "@$head", "@$leases"] {
        let table = Table::new();
        table.sql(&format!("CREATE TABLE {name} AS SELECT 'theirs' AS note"));
        assert!(matches!(refusal(table.options()), Error::InvalidOption(_)));
        assert!(matches!(Postgres::destroy(&table.options()), Err(Error::InvalidOption(_))));
        assert_eq!(table.sql(&format!("SELECT note FROM {name}; DROP TABLE {name}")), "theirs");
    }
}

#[test]
fn what_is_left_of_the_tables_is_refused_and_can_be_destroyed() {
    for loss in ["DROP TABLE @", "DROP TABLE @$head", "DROP TABLE @$leases", "TRUNCATE @$head"] {
        let table = Table::new();
        drop(table.open());
        table.sql(loss);
        assert!(matches!(refusal(table.options()), Error::InvalidOption(_)));
        Postgres::destroy(&table.options()).unwrap();
        assert_eq!(table.sql("SELECT count(*) FROM pg_class WHERE relname LIKE '@%'"), "0");
    }
}

#[test]
fn the_target_of_a_restore_is_refused_from_its_creation() {
    let table = Table::new();
    let engine = Postgres::open(Options { restoring: true, ..table.options() }).unwrap();
    assert!(matches!(refusal(table.options()), Error::Unfinished));
    engine.finish_creation().unwrap();
    assert_eq!(table.open().verify().unwrap(), [""; 0]);
}

#[test]
fn a_later_format_is_refused() {
    let table = Table::new();
    drop(table.open());
    table.sql("UPDATE @$head SET number = 3 WHERE name = 'format'");
    assert!(matches!(refusal(table.options()), Error::UnsupportedFormat(_)));
    table.sql("UPDATE @$head SET number = 2 WHERE name = 'format'");
}

#[test]
fn an_engine_does_not_mistake_a_new_database_for_its_destroyed_one() {
    let table = Table::new();
    let engine = table.open();
    put(&engine, "a", "old").unwrap();
    let snapshot = engine.snapshot().unwrap();
    Postgres::destroy(&table.options()).unwrap();
    assert_eq!(table.sql("SELECT count(*) FROM pg_class WHERE relname LIKE '@%'"), "0");
    assert!(matches!(engine.snapshot(), Err(Error::Missing(_))));
    put(&table.open(), "b", "new").unwrap();
    assert!(matches!(put(&engine, "a", "late"), Err(Error::Missing(_))));
    assert!(matches!(read(&*snapshot, b"b"), Err(Error::SnapshotExpired)));
}

#[test]
fn a_role_that_may_only_select_can_read() {
    let (table, url) = (Table::new(), url());
    let (_, server, database) = url_parts(&url);
    table.sql("CREATE ROLE @ LOGIN PASSWORD 'p/w:?'");
    let url = format!("postgres://{}:p%2Fw:%3F@{server}/{database}", table.0);
    let options = Options { url, read_only: true, ..table.options() };
    assert!(matches!(refusal(options.clone()), Error::Missing(_)));
    let writer = table.open();
    table.sql("GRANT SELECT ON @, @$head, @$commits, @$leases TO @");
    let reader = Postgres::open(options).unwrap();
    put(&writer, "k", "v").unwrap();
    assert_eq!(get(&reader, "k").unwrap(), "v");
    assert_eq!(reader.verify().unwrap(), [""; 0]);
    assert!(matches!(put(&reader, "k", "w"), Err(Error::ReadOnly)));
    assert!(matches!(reader.compact(Duration::ZERO), Err(Error::ReadOnly)));
    sql(&format!("DROP OWNED BY {0}; DROP ROLE {0}", table.0));
}

#[test]
fn no_error_or_identity_shows_the_password() {
    let (table, url) = (Table::new(), url());
    let (_, server, _) = url_parts(&url);
    for malformed in [
        "mysql://u:sesame@SERVER/d",
        "postgres://u:open/sesame@SERVER/d",
        "postgres://u:1/sesame@SERVER/d",
        "postgres://u:1?sesame@SERVER/d",
        "postgres://u:%sesame@SERVER/d",
        "postgres://u:sesame",
        "postgres://u:sesame@[SERVER/d",
        "postgres://u:sesame@SERVER,SERVER/d",
        "postgres://u@SERVER/d?password=open&sesame",
    ] {
        let options = Options { url: malformed.replace("SERVER", server), ..table.options() };
        let error = options.identity().unwrap_err();
        assert!(matches!(error, Error::InvalidOption(_)), "{malformed}");
        assert!(!format!("{error} {error:?} {options:?}").contains("sesame"), "{error}");
    }
    let options = Options { url: format!("postgres://postgres:sesame@{server}/d"), ..table.options() };
    assert_eq!(options.identity().unwrap(), format!("postgres://postgres@{server}/d table \"{}\"", table.0));
    let error = refusal(options);
    assert!(
        matches!(&error, Error::Unavailable(why) if why.contains("28P01") && !why.contains("sesame")),
        "{error}"
    );
}

#[test]
fn sizes_and_timeouts_out_of_range_are_refused() {
    let table = Table::new();
    for options in [
        Options { pool_size: 1, ..table.options() },
        Options { pool_size: usize::MAX, ..table.options() },
        Options { timeout: Duration::ZERO, ..table.options() },
        Options { timeout: Duration::MAX, ..table.options() },
    ] {
        assert!(matches!(refusal(options), Error::InvalidOption(_)));
    }
}
