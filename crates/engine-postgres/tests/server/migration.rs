//! Tables of format 1, and clients that are connected while the format changes.

use cairnkv_engine::conformance::read;
use cairnkv_engine::{Engine, Error};
use cairnkv_engine_postgres::{Options, Postgres};

use crate::support::{Table, get, put};

/// The head as the first release left it, over one row.
fn in_format_1() -> Table {
    let table = Table::new();
    put(&table.open(), "a", "old").unwrap();
    table.sql(
        "UPDATE @$head SET number = 1 WHERE name = 'format';
         UPDATE @$head SET token = substring(token FOR 16) WHERE name = 'floor'",
    );
    table
}

/// The format, which the first release checks as it opens, and the token that it checks in each statement.
fn marks(table: &Table) -> (String, String) {
    (
        table.sql("SELECT number FROM @$head WHERE name = 'format'"),
        table.sql("SELECT encode(token, 'hex') FROM @$head WHERE name = 'floor'"),
    )
}

#[test]
fn a_reader_leaves_format_1_and_goes_on_after_the_migration() {
    let table = in_format_1();
    let before = marks(&table);
    let reader = Postgres::open(Options { read_only: true, ..table.options() }).unwrap();
    let snapshot = reader.snapshot().unwrap();
    assert_eq!(marks(&table), before);
    put(&table.open(), "a", "new").unwrap();
    assert_eq!(read(&*snapshot, b"a").unwrap().unwrap(), b"old");
    assert_eq!(get(&reader, "a").unwrap(), "new");
}

#[test]
fn writers_that_start_at_once_migrate_once_and_change_both_marks() {
    let table = in_format_1();
    let (_, id) = marks(&table);
    std::thread::scope(|scope| {
        for key in ["b", "c", "d", "e"] {
            let table = &table;
            scope.spawn(move || put(&table.open(), key, "new").unwrap());
        }
    });
    assert_eq!(marks(&table), ("2".into(), format!("{id}02")));
    let engine = table.open();
    assert_eq!(["a", "b", "e"].map(|key| get(&engine, key).unwrap()), ["old", "new", "new"]);
    assert_eq!(engine.verify().unwrap(), [""; 0]);
}

#[test]
fn a_migration_that_fails_changes_neither_mark() {
    let table = in_format_1();
    let before = marks(&table);
    table.sql("ALTER TABLE @$head ADD CONSTRAINT short CHECK (length(token) <= 16)");
    let refused = Postgres::open(table.options());
    assert!(matches!(refused, Err(Error::Unavailable(_))));
    assert_eq!(marks(&table), before);
}

#[test]
fn a_migration_to_a_later_format_stops_an_open_engine() {
    let table = Table::new();
    let engine = table.open();
    let snapshot = engine.snapshot().unwrap();
    table.sql("UPDATE @$head SET token = set_byte(token, 16, 3) WHERE name = 'floor'");
    assert!(matches!(put(&engine, "a", "late"), Err(Error::UnsupportedFormat(_))));
    assert!(matches!(engine.snapshot(), Err(Error::UnsupportedFormat(_))));
    assert!(matches!(read(&*snapshot, b"a"), Err(Error::UnsupportedFormat(_))));
    table.sql("UPDATE @$head SET token = set_byte(token, 16, 2) WHERE name = 'floor'");
}
