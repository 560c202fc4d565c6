//! A memtable against a model, read as snapshots and checkpoints read it.

use std::collections::BTreeMap;
use std::io;
use std::ops::ControlFlow;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::layered::MemtableSnapshot;
use super::memtable::{Memtable, MemtableOptions};
use super::shared_slice::pack;
use crate::disk::{Access, Disk, File, OsDisk};
use crate::{Batch, Bytes, Direction, Result, Snapshot, Span, Visitor};

struct EmptyTree;

impl Snapshot for EmptyTree {
    fn get(&self, _: &[u8], _: &mut dyn FnMut(&[u8])) -> Result<()> {
        Ok(())
    }

    fn scan(&self, _: Span<'_>, _: Direction, _: &mut Visitor<'_>) -> Result<()> {
        Ok(())
    }
}

/// Keeps its scratch files, so that a test can damage them. Every `failing`th one is full.
struct Scratch {
    disk: OsDisk,
    files: Mutex<Vec<Arc<dyn File>>>,
    failing: usize,
    _directory: tempfile::TempDir,
}

impl Disk for Scratch {
    fn open(&self, _: &str, _: Access) -> io::Result<Arc<dyn File>> {
        unreachable!()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        unreachable!()
    }

    fn sync(&self) -> io::Result<()> {
        unreachable!()
    }

    fn scratch_file(&self) -> io::Result<Arc<dyn File>> {
        let mut files = self.files.lock();
        let is_full = (files.len() + 1).is_multiple_of(self.failing);
        files.push(if is_full { Arc::new(crate::disk::ClosedFile) } else { self.disk.scratch_file()? });
        Ok(files[files.len() - 1].clone())
    }
}

struct Subject {
    scratch: Arc<Scratch>,
    memtable: Arc<Memtable>,
    model: BTreeMap<Bytes, Option<Bytes>>,
    sequence: u64,
    random: fastrand::Rng,
}

impl Subject {
    fn new(failing: usize) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let disk = OsDisk::new(directory.path()).unwrap();
        let scratch = Arc::new(Scratch { disk, files: Mutex::default(), failing, _directory: directory });
        let weak: Weak<Scratch> = Arc::downgrade(&scratch);
        let options =
            MemtableOptions { recent_bytes: 100 << 10, resident_bytes: 64 << 10, scratch: Some(weak) };
        let memtable = Arc::new(Memtable::new(&options));
        Self { scratch, memtable, model: BTreeMap::new(), sequence: 0, random: fastrand::Rng::with_seed(1) }
    }

    /// Half of the keys share a prefix that is too long for the fences.
    fn key(&mut self) -> Bytes {
        format!("{}{}", "p".repeat(20 * self.random.usize(..2)), self.random.u32(..4000)).as_bytes().into()
    }

    fn commit(&mut self, large_values: bool) {
        let mut batch = Batch::new();
        for _ in 0..self.random.usize(1..60) {
            let length =
                if large_values && self.random.u8(..30) == 0 { 1025 } else { self.random.usize(..200) };
            let value = (self.random.u8(..5) > 0).then(|| vec![self.random.u8(..); length].into());
            batch.insert(self.key(), value);
        }
        self.sequence += 1;
        self.memtable.insert(self.sequence, &pack(&batch));
        self.memtable.spill_if_full();
        self.model.extend(batch);
    }

    fn snapshot(&self) -> Arc<dyn Snapshot> {
        MemtableSnapshot::over(Arc::new(EmptyTree), &self.memtable, self.sequence)
    }

    fn changes(&self) -> Result<BTreeMap<Bytes, Option<Bytes>>> {
        self.memtable.with_changes(|changes| {
            let mut all = Vec::new();
            while !changes.is_finished() {
                let (chunk, _) = changes.next_chunk(100, 8000)?;
                all.extend(chunk.iter().map(|(key, value)| (Bytes::from(*key), value.map(Bytes::from))));
            }
            assert!(all.is_sorted_by(|a, b| a.0 < b.0));
            Ok(all.into_iter().collect())
        })
    }
}

fn rows(snapshot: &dyn Snapshot, span: Span<'_>, direction: Direction) -> Result<Vec<(Bytes, Bytes)>> {
    let mut rows = Vec::new();
    snapshot.scan(span, direction, &mut |key, value| {
        rows.push((key.into(), value.into()));
        ControlFlow::Continue(())
    })?;
    Ok(rows)
}

#[test]
fn snapshots_keep_their_answers_through_spills_merges_and_failing_scratch_files() {
    for failing in [usize::MAX, 3] {
        let (mut subject, mut kept) = (Subject::new(failing), Vec::new());
        for round in 0..600 {
            subject.commit(true);
            if round % 37 == 0 {
                kept.push((subject.snapshot(), subject.model.clone()));
            }
        }
        let spills = subject.memtable.bytes() / (110 << 10);
        assert!(spills > 30 && subject.memtable.parts().runs.len() < spills / 2);
        assert_eq!(subject.changes().unwrap(), subject.model);
        for (snapshot, model) in kept.iter().cycle().take(kept.len() * 20) {
            let (start, end) = (subject.key(), subject.key());
            let mut found = None;
            snapshot.get(&start, &mut |value| found = Some(Bytes::from(value))).unwrap();
            assert_eq!(found, model.get(&start).cloned().flatten());
            let inside = model.iter().filter(|(key, _)| (&start..&end).contains(key));
            let mut expected: Vec<_> =
                inside.filter_map(|(key, value)| Some((key.clone(), value.clone()?))).collect();
            let span = Span { start: &start, end: &end };
            assert_eq!(rows(&**snapshot, span, Direction::Forward).unwrap(), expected);
            expected.reverse();
            assert_eq!(rows(&**snapshot, span, Direction::Reverse).unwrap(), expected);
        }
    }
}

#[cfg(unix)]
#[test]
fn small_records_take_little_of_the_process_memory() {
    let mut subject = Subject::new(usize::MAX);
    (0..1000).for_each(|_| subject.commit(false));
    let memtable = &subject.memtable;
    assert!(memtable.memory() * 40 < memtable.bytes(), "{} of {}", memtable.memory(), memtable.bytes());
}

#[cfg(unix)]
#[test]
fn a_scratch_file_that_comes_back_wrong_never_reaches_a_checkpoint() {
    let damages: [fn(&dyn File); 2] =
        [|file| file.write(5000, b"wrong").unwrap(), |file| file.resize(0).unwrap()];
    for damage in damages {
        let mut subject = Subject::new(usize::MAX);
        (0..80).for_each(|_| subject.commit(false));
        damage(&*subject.scratch.files.lock()[0]);
        // A merge must not give the damage a fresh checksum.
        (0..200).for_each(|_| subject.commit(false));
        assert!(subject.changes().unwrap_err().to_string().contains("scratch file"));
        let everything = Span { start: b"", end: b"z" };
        assert!(rows(&*subject.snapshot(), everything, Direction::Forward).is_err());
    }
}

#[cfg(unix)]
#[test]
fn a_scratch_page_that_comes_back_as_zeros_hides_no_change() {
    let mut subject = Subject::new(usize::MAX);
    (0..80).for_each(|_| subject.commit(false));
    let snapshot = subject.snapshot();
    subject.scratch.files.lock()[0].write(4096, &[0; 4096]).unwrap();
    let mut refusals = 0;
    for (key, value) in &subject.model {
        let mut found = None;
        match snapshot.get(key, &mut |value| found = Some(Bytes::from(value))) {
            Ok(()) => assert_eq!(found.map(|it| it.len()), value.as_ref().map(|it| it.len())),
            Err(_) => refusals += 1,
        }
    }
    assert!(refusals > 0);
}
