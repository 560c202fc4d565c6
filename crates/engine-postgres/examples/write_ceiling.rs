//! Measures how many commits one table takes. Each puts random keys and as many log rows.
//!
//! `cargo run --release -p cairnkv-engine-postgres --example write_ceiling -- <url>`

use std::error::Error;
use std::time::{Duration, Instant};

use cairnkv_engine::{Batch, Bytes, Durability, Engine};
use cairnkv_engine_postgres::{Options, Postgres};

fn main() -> Result<(), Box<dyn Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a PostgreSQL server")?;
    let options = Options { url, table: format!("ceiling_{}", fastrand::u32(..)), ..Options::default() };
    let engine = Postgres::open(options.clone())?;
    let (value, mut position) = (Bytes::from([7; 150]), 0_u64);
    for puts in [1, 256] {
        let (start, mut commits) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_secs(3) {
            let mut batch = Batch::new();
            for _ in 0..puts {
                position += 1;
                batch.insert((fastrand::u64(..) | 1 << 63).to_be_bytes().into(), Some(value.clone()));
                batch.insert(position.to_be_bytes().into(), Some(value.clone()));
            }
            engine.commit(Durability::Full, &mut |_| std::mem::take(&mut batch))?;
            commits += 1;
        }
        let rate = f64::from(commits) / start.elapsed().as_secs_f64();
        println!("{puts} puts a commit: {rate:.0} commits and {:.0} puts a second", rate * f64::from(puts));
    }
    engine.close()?;
    Ok(Postgres::destroy(&options)?)
}
