//! Tables that remove themselves, and plain SQL to look at them.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cairnkv_engine::conformance::{batch, read, write};
use cairnkv_engine::{Durability, Engine, Result};
use cairnkv_engine_postgres::{Options, Postgres};
use tokio_postgres::{NoTls, SimpleQueryMessage};

pub fn url() -> String {
    std::env::var("CAIRNKV_TEST_POSTGRES").expect(
        "these tests need a server: run `npm test`, which starts one, or set CAIRNKV_TEST_POSTGRES to a superuser's URL",
    )
}

/// The parts of the URL before and after `host:port`, and that itself.
pub fn url_parts(url: &str) -> (&str, &str, &str) {
    let (login, rest) = url.rsplit_once('@').unwrap();
    let (server, database) = rest.split_once('/').unwrap();
    (login, server, database)
}

/// The first column of the last row that `statements` give.
pub fn sql_at(url: &str, statements: &str) -> String {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let (client, driver) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(driver);
        let first_column = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        client.simple_query(statements).await.unwrap().iter().rev().find_map(first_column).unwrap_or_default()
    })
}

pub fn sql(statements: &str) -> String {
    sql_at(&url(), statements)
}

pub struct Table(pub String);

impl Table {
    pub fn new() -> Self {
        Self(format!("test_{:016x}", fastrand::u64(..)))
    }

    pub fn options(&self) -> Options {
        Options { url: url(), table: self.0.clone(), timeout: Duration::from_secs(60), ..Options::default() }
    }

    pub fn open(&self) -> Postgres {
        Postgres::open(self.options()).unwrap()
    }

    /// Runs SQL in which `@` stands for this table's name.
    pub fn sql(&self, statements: &str) -> String {
        sql(&statements.replace('@', &self.0))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let _ = Postgres::destroy(&self.options());
        }
    }
}

pub fn put(engine: &dyn Engine, key: &str, value: &str) -> Result<()> {
    write(engine, Durability::Full, &batch(&[(key, Some(value))]))
}

pub fn get(engine: &dyn Engine, key: &str) -> Option<String> {
    read(&*engine.snapshot().unwrap(), key.as_bytes()).unwrap().map(|value| String::from_utf8(value).unwrap())
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        sleep(Duration::from_millis(20));
    }
}
