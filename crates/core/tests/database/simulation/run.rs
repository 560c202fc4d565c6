//! Drives a database and its oracle together, and keeps track of what a power cut may leave.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_core::wire::Reader;
use cairnkv_core::{Database, Error, Op, Result};
use cairnkv_engine::disk::simulated::SimulatedDisk;
use fastrand::Rng;

use super::workload::{self, Commits, id, key};
use super::{Camera, Oracle, Picture, assert_sound, open};
use crate::support::{encode, put, reply, send_encoded};

pub fn is_disk_error(error: &Error) -> bool {
    matches!(error.code(), "DISK_FULL" | "IO" | "OUTCOME_UNKNOWN")
}

pub struct Run {
    pub database: Database,
    pub oracle: Oracle,
    relaxed: bool,
    /// How many of the oracle's commits were promised to be durable.
    pub durable: usize,
    /// What the commits of unknown outcome since then would have made.
    doubtful: Vec<Picture>,
    /// The calls that the disk made fail.
    pub failures: Vec<Error>,
}

impl Run {
    /// `camera` must durably hold what `oracle` does.
    pub fn start(camera: &Camera, oracle: Oracle, relaxed: bool) -> Result<Self> {
        let database = open(Arc::new(camera.clone()), relaxed)?;
        workload::offer_dictionary(&database);
        let durable = oracle.commits();
        Ok(Self { database, oracle, relaxed, durable, doubtful: Vec::new(), failures: Vec::new() })
    }

    /// A plain write, a group of them, a transaction, a flush or a compaction.
    pub fn step(&mut self, random: &mut Rng) {
        let choice = random.u8(..16);
        let mut commits = Commits { database: &self.oracle.database, random };
        match choice {
            0 => self.compact(),
            1 | 2 if self.relaxed => self.flush(),
            3..6 => {
                let group = [commits.records(), commits.records(), commits.records()];
                self.write(&group);
            }
            6..9 => {
                let ops = commits.records();
                self.transact(ops);
            }
            _ => {
                let ops = commits.any();
                self.write(&[ops]);
            }
        }
    }

    /// Sends the commits without waiting in between, so that they may share a sync.
    pub fn write(&mut self, commits: &[Vec<u8>]) {
        let pending: Vec<_> = commits.iter().map(|ops| send_encoded(&self.database, ops)).collect();
        let answers: Vec<_> = pending.iter().map(|answer| answer.recv().unwrap()).collect();
        self.settle(commits, &answers);
    }

    fn transact(&mut self, ops: Vec<u8>) {
        let answer = self.database.begin(false).and_then(|mut transaction| {
            // One op to a call, since a call's ops may name only stores that were made before it.
            let mut reader = Reader(&ops);
            while !reader.is_empty() {
                transaction.write(&encode(&[Op::decode(&mut reader)?]))?;
            }
            transaction.read(|view| view.get(id("counters"), &key(0), |_| ()))?;
            transaction.begin_savepoint()?;
            transaction.write(&encode(&[put(id("counters"), &key(1), b"undone")]))?;
            transaction.end_savepoint(false);
            let (reply, answer) = reply();
            assert!(transaction.commit(None, reply)?);
            answer.recv().unwrap()
        });
        match answer {
            // The tree is reopened after a failure, which ends the transactions that read it.
            Err(error) if error.code() == "SNAPSHOT_EXPIRED" => self.failures.push(error),
            answer => self.settle(&[ops], &[answer]),
        }
    }

    fn settle(&mut self, commits: &[Vec<u8>], answers: &[Result<f64>]) {
        let is_unknown =
            |answer: &Result<f64>| matches!(answer, Err(error) if error.code() == "OUTCOME_UNKNOWN");
        for (at, (ops, answer)) in commits.iter().zip(answers).enumerate() {
            if is_unknown(answer) {
                let mut fork = self.oracle.after(self.oracle.commits());
                for (ops, _) in commits.iter().zip(answers).skip(at).take_while(|(_, of)| is_unknown(of)) {
                    drop(fork.apply(ops));
                    self.doubtful.push(fork.latest().clone());
                }
            }
            match answer {
                Err(error) if is_disk_error(error) => self.failures.push(error.clone()),
                _ => {
                    let expected = self.oracle.apply(ops).map_err(|error| error.code());
                    assert_eq!(answer.clone().map_err(|error| error.code()), expected, "{answer:?}");
                    if answer.is_ok() && !self.relaxed {
                        self.promise(Ok(()));
                    }
                }
            }
        }
    }

    pub fn flush(&mut self) {
        self.promise(self.database.flush());
    }

    pub fn compact(&mut self) {
        if let Err(error) = self.database.compact(Duration::from_secs(60)) {
            self.promise(Err(error));
        }
    }

    pub fn close(&mut self) {
        self.promise(self.database.close());
    }

    fn promise(&mut self, outcome: Result<()>) {
        match outcome {
            Ok(()) => (self.durable, self.doubtful) = (self.oracle.commits(), Vec::new()),
            Err(error) => {
                assert!(is_disk_error(&error), "the disk's failure was reported as {error:?}");
                self.failures.push(error);
            }
        }
    }

    /// Opens `disk` and checks it against the commits from `durable` on. Returns how many it holds,
    /// unless one of them had an unknown outcome.
    pub fn check(&self, disk: SimulatedDisk, durable: usize) -> Option<usize> {
        let database = open(Arc::new(disk), false).unwrap_or_else(|error| panic!("lost data: {error}"));
        let found = Picture::of(&database).unwrap_or_else(|error| panic!("lost data: {error}"));
        let held = self.oracle.pictures.iter().rposition(|picture| *picture == found);
        assert!(
            held.is_some_and(|held| held >= durable) || self.doubtful.contains(&found),
            "lost data, or kept a refused write: it holds {held:?} of {} commits, {durable} of them durable",
            self.oracle.commits()
        );
        assert_sound(&database);
        held
    }
}
