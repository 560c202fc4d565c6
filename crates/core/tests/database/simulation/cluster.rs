//! Several databases on one disk, as processes would be: writers that commit at once, and a reader.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_core::{Database, Error, Options, Result, Turn, catch_panic};
use cairnkv_engine::disk::Disk;
use cairnkv_engine::disk::simulated::SimulatedDisk;
use fastrand::Rng;
use parking_lot::Mutex;

use super::ledger::{self, Counts, History, Ledger, Promise};
use super::process::Process;
use super::{Camera, assert_sound, eventually, is_disk_error, open, open_with};
use crate::support::{reply, send_encoded, write_encoded};

#[derive(Clone, Copy, Debug)]
pub struct Mix {
    pub writers: usize,
    /// How many of them have relaxed durability.
    pub relaxed: usize,
    /// With this, a process is killed within so many changes, and another takes its place.
    pub longest_life: Option<u32>,
    /// Whether the disk is going to fail.
    pub has_faults: bool,
}

pub struct Cluster {
    shared: Shared,
    members: Vec<Member>,
}

struct Shared {
    camera: Camera,
    mix: Mix,
    ledger: Mutex<Ledger>,
}

/// A place that one process after another fills.
struct Member {
    options: Options,
    random: Rng,
    running: Option<(Process, Database)>,
}

fn options(relaxed: bool, read_only: bool) -> Options {
    Options { relaxed, read_only, multi_process: Some(true), lock_timeout: 60_000, ..Options::default() }
}

impl Cluster {
    /// A disk with the ledger's stores, and no entries.
    pub fn new_disk(random: &mut Rng) -> SimulatedDisk {
        let disk = SimulatedDisk::new(random.u64(..));
        write_encoded(&open(Arc::new(disk.clone()), false).unwrap(), &ledger::schema()).unwrap();
        disk
    }

    pub fn new(camera: Camera, mix: Mix, random: &mut Rng) -> Self {
        let member = |at| Member {
            options: options(at < mix.relaxed, at == mix.writers),
            random: random.fork(),
            running: None,
        };
        let members = (0..=mix.writers).map(member).collect();
        Self { shared: Shared { camera, mix, ledger: Mutex::default() }, members }
    }

    /// Has every member take `steps` steps, all at once, and then opens what the cuts meanwhile left.
    pub fn round(&mut self, steps: usize) {
        let shared = &self.shared;
        let run = |member: &mut Member| (0..steps).for_each(|_| member.step(shared));
        let outcomes: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                self.members.iter_mut().map(|member| scope.spawn(move || run(member))).collect();
            threads.into_iter().map(|thread| thread.join()).collect()
        });
        if let Some(panic) = outcomes.into_iter().find_map(|outcome| outcome.err()) {
            std::panic::resume_unwind(panic);
        }
        shared.open_cuts();
    }

    /// Checks that every living member works on a sound disk, closes them, and judges all that was seen.
    pub fn finish(mut self) -> Counts {
        let shared = &self.shared;
        for Member { options, random, running } in &mut self.members {
            let Some((process, database)) = running else { continue };
            let mut visit = Visit { shared, process, database, options, random };
            let mut attempt =
                || if visit.options.read_only { visit.read() } else { visit.write(1).and(visit.flush()) };
            eventually(|| attempt().or_else(|error| if process.is_dead() { Ok(()) } else { Err(error) }));
        }
        self.members.iter_mut().for_each(|member| member.close(shared));
        shared.camera.step();
        shared.open_cuts();
        let mut ledger = shared.ledger.lock();
        ledger.check(&recover(shared.camera.disk.clone()));
        std::mem::take(&mut ledger.counts)
    }
}

fn recover(disk: SimulatedDisk) -> History {
    let disk: Arc<dyn Disk> = Arc::new(disk);
    let database =
        open_with(disk, options(false, false)).unwrap_or_else(|error| panic!("lost data: {error}"));
    assert_sound(&database);
    ledger::history(&database).unwrap_or_else(|error| panic!("lost data: {error}"))
}

impl Shared {
    fn open_cuts(&self) {
        self.ledger.lock().cuts.extend(self.camera.take_cuts().into_iter().map(recover));
    }

    fn promise(&self, promise: Promise) {
        let first_cut = self.camera.cuts_made();
        self.ledger.lock().promises.push((first_cut, promise));
    }

    /// Only a failing disk excuses an error in a process that is alive.
    fn note_error(&self, process: &Process, error: &Error) {
        if !process.is_dead() {
            let is_excused =
                self.mix.has_faults && (is_disk_error(error) || error.code() == "SNAPSHOT_EXPIRED");
            assert!(is_excused, "a living process got {error:?}");
            self.ledger.lock().count(error.code());
        }
    }
}

impl Member {
    fn step(&mut self, shared: &Shared) {
        if self.running.is_none() {
            self.open(shared);
        }
        let Some((process, database)) = &self.running else { return };
        let choice = self.random.u8(..32);
        let mut visit = Visit { shared, process, database, options: &self.options, random: &mut self.random };
        let outcome = match choice {
            _ if self.options.read_only => visit.read(),
            0 => visit.compact(),
            1..4 => visit.flush(),
            4..10 => visit.transact(),
            10..16 => visit.write(3),
            _ => visit.write(1),
        };
        if let Err(error) = outcome.and_then(|()| visit.read()) {
            shared.note_error(process, &error);
        }
        if process.is_dead() || choice == 31 {
            self.close(shared);
        }
    }

    fn open(&mut self, shared: &Shared) {
        let last_change = shared.mix.longest_life.map(|longest| self.random.u32(..longest));
        let process = Process::new(Arc::new(shared.camera.clone()), last_change);
        match catch_panic(|| open_with(Arc::new(process.clone()), self.options.clone())) {
            Ok(database) => self.running = Some((process, database)),
            Err(_) if process.is_dead() => shared.ledger.lock().count("kills while opening"),
            Err(error) => shared.note_error(&process, &error),
        }
    }

    fn close(&mut self, shared: &Shared) {
        let Some((process, database)) = self.running.take() else { return };
        if let Err(error) = catch_panic(move || database.close()) {
            shared.note_error(&process, &error);
        }
        shared.ledger.lock().count(if process.is_dead() { "kills" } else { "closes" });
    }
}

/// One step of a running process. What it learns once it is dead, nobody hears.
struct Visit<'a> {
    shared: &'a Shared,
    process: &'a Process,
    database: &'a Database,
    options: &'a Options,
    random: &'a mut Rng,
}

impl Visit<'_> {
    fn next_commit(&mut self) -> (u32, Vec<u8>) {
        let mut ledger = self.shared.ledger.lock();
        ledger.last_id += 1;
        // Now and then a value spans sectors, or pages.
        let most = [40, 40, 700, 700, 3000][self.random.usize(..5)];
        (ledger.last_id, ledger::commit(ledger.last_id, self.random.usize(..most)))
    }

    /// Sends `count` commits without waiting in between, so that they may share a sync.
    fn write(&mut self, count: usize) -> Result<()> {
        let commits: Vec<_> = (0..count).map(|_| self.next_commit()).collect();
        let pending: Vec<_> =
            commits.iter().map(|(id, ops)| (*id, send_encoded(self.database, ops))).collect();
        let outcomes: Vec<_> =
            pending.iter().map(|(id, answer)| self.settle(*id, answer.recv().unwrap())).collect();
        outcomes.into_iter().collect()
    }

    fn transact(&mut self) -> Result<()> {
        let (id, ops) = loop {
            match self.next_commit() {
                (id, _) if ledger::wants_seat(id) => {}
                commit => break commit,
            }
        };
        let mut transaction = self.database.begin(false)?;
        let total = transaction.read(ledger::total)?;
        transaction.write(&ops)?;
        let (reply, answer) = reply();
        transaction.commit(Some(Turn::default()), reply)?;
        let answer = answer.recv().unwrap();
        assert!(answer.iter().all(|rank| *rank as usize == total + 1), "a transaction missed a commit");
        self.settle(id, answer)
    }

    fn settle(&self, id: u32, answer: Result<f64>) -> Result<()> {
        if self.process.is_dead() {
            return Err(Error::CLOSED);
        }
        let error = match answer {
            Ok(rank) => {
                self.shared.ledger.lock().ranks.insert(id, rank as usize);
                self.shared.promise(Promise::First(if self.options.relaxed { 0 } else { rank as usize }));
                return Ok(());
            }
            Err(error) if error.code() == "OUTCOME_UNKNOWN" => return Err(error),
            Err(error) => error,
        };
        self.shared.ledger.lock().refused.push(id);
        match error.code() {
            "KEY_EXISTS" if self.shared.mix.relaxed == 0 => self.shared.promise(Promise::RivalOf(id)),
            "KEY_EXISTS" | "CONFLICT" => {}
            _ => return Err(error),
        }
        self.shared.ledger.lock().count(error.code());
        Ok(())
    }

    fn read(&self) -> Result<()> {
        let acknowledged = self.shared.ledger.lock().highest_rank();
        let history = ledger::history(self.database)?;
        if !self.process.is_dead() {
            assert!(history.len() >= acknowledged, "lost data: a read missed an acknowledged commit");
            self.shared.promise(Promise::First(if self.shared.mix.relaxed == 0 { history.len() } else { 0 }));
            self.shared.ledger.lock().reads.push(history);
        }
        Ok(())
    }

    /// It covers the commits that have returned in any process.
    fn flush(&self) -> Result<()> {
        let acknowledged = self.shared.ledger.lock().highest_rank();
        self.database.flush()?;
        self.shared.promise(Promise::First(if self.process.is_dead() { 0 } else { acknowledged }));
        Ok(())
    }

    fn compact(&self) -> Result<()> {
        match self.database.compact(Duration::ZERO) {
            Ok(_) => self.shared.ledger.lock().count("compactions"),
            Err(error) if error.code() == "BUSY" => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
