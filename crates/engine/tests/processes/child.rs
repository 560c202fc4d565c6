//! Runs this test program again, as a process with one job.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use std::{env, io, io::BufRead, thread};

use super::{ledger, open, size_limit};

pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Child {
    process: std::process::Child,
    counts: Receiver<u64>,
    acknowledged: u64,
}

impl Child {
    pub fn start(job: &str, kind: &str, dir: &Path, name: usize) -> Self {
        // Like Node, the child ignores the signal for a file that is too large, and gets the error.
        let mut process = Command::new("sh")
            .args(["-c", "trap '' XFSZ; exec \"$0\" --exact child::work --ignored --nocapture"])
            .arg(env::current_exe().unwrap())
            .envs([("JOB", job), ("KIND", kind), ("NAME", &name.to_string())])
            .env("DATABASE", dir)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, counts) = channel();
        let lines = io::BufReader::new(process.stdout.take().unwrap()).lines().map_while(Result::ok);
        thread::spawn(move || {
            lines
                .filter_map(|line| line.split_once("commit ")?.1.parse().ok())
                .try_for_each(|n| sender.send(n))
        });
        Self { process, counts, acknowledged: 0 }
    }

    /// Waits for a report later than those that have arrived, or for the first.
    pub fn await_fresh_commit(&mut self) {
        if self.acknowledged > 0 {
            self.counts.try_iter().for_each(drop);
        }
        self.acknowledged = self.counts.recv_timeout(PATIENCE).unwrap();
    }

    /// Returns the last count that it acknowledged.
    pub fn kill(&mut self) -> u64 {
        self.process.kill().unwrap();
        assert_eq!(self.process.wait().unwrap().code(), None, "the child ended by itself");
        self.counts.iter().last().unwrap_or(self.acknowledged)
    }

    pub fn finish(mut self) -> u64 {
        assert!(self.process.wait().unwrap().success());
        self.counts.iter().last().unwrap()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
#[ignore = "the other tests run this as their child process"]
fn work() {
    let [job, kind, name, dir] = ["JOB", "KIND", "NAME", "DATABASE"].map(|name| env::var(name).unwrap());
    let engine = open(&kind, dir.as_ref()).unwrap();
    match &*job {
        "run out of room" => println!("commit {}", size_limit::run_out_of_room(&*engine)),
        "hold" => {
            let _transaction = engine.begin_write().unwrap();
            println!("commit 0");
            thread::sleep(PATIENCE);
            panic!("nobody killed this process")
        }
        _ => loop {
            let ballast = if job == "churn" { 100 << 10 } else { 0 };
            println!("commit {}", ledger::transfer(&*engine, name.parse().unwrap(), ballast).unwrap());
        },
    }
}
