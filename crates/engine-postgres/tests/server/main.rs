//! The engine against the real server that `CAIRNKV_TEST_POSTGRES` names.

#![expect(clippy::unwrap_used, clippy::expect_used, reason = "a panic is how a test fails")]

mod migration;
mod network;
mod opening;
mod own_server;
mod proxy;
mod reads;
mod sharing;
mod support;
mod tls;

use std::time::Duration;

use cairnkv_engine::conformance::Subject;
use cairnkv_engine_postgres::{Options, Postgres};

cairnkv_engine::conformance_tests!(conformance, {
    let table = support::Table::new();
    // The collector keeps nothing that no lease asks for.
    Subject::durable(move || {
        let snapshot_life = Duration::from_secs(60);
        Postgres::open(Options { retention: Duration::ZERO, snapshot_life, ..table.options() })
    })
});
