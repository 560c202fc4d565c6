//! The tree's file as its readers share it. They never open redb, and never wait for the writer.

use std::sync::{Arc, Weak};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::checked_map::CheckedMap;
use super::header::{Commit, Header, damaged_header};
use super::pages::Pages;
use super::pins::{PIN_OFFSETS, Pin, Pins};
use super::snapshot::{PinnedCommit, TreeSnapshot};
use super::verify::{faults_below, newest_whole_commit};
use crate::disk::File;
use crate::wal::BaseTree;
use crate::{Error, Result};

/// How often `verify` starts again because a writer has moved on under it.
const VERIFY_RETRIES: usize = 16;

struct State {
    pages: Pages,
    use_map: bool,
    /// Oldest first.
    commits: Vec<Weak<PinnedCommit>>,
    /// Choosing the commit of a one-phase header reads the whole tree, so the choice is kept.
    one_phase: Option<(Header, Commit)>,
}

/// One for each open database. Clones share it.
#[derive(Clone)]
pub(crate) struct TreeFile {
    /// `None` once closed.
    state: Arc<Mutex<Option<State>>>,
    pub(super) pins: Arc<Pins>,
}

impl TreeFile {
    /// `cache_bytes` bounds the record of checked pages, or the cache of pages where there is no map.
    pub fn new(file: Arc<dyn File>, use_map: bool, cache_bytes: usize) -> Result<Self> {
        let pages = Pages::unmapped(file.clone(), cache_bytes);
        let state = State { pages, use_map, commits: Vec::new(), one_phase: None };
        Ok(Self { state: Arc::new(Mutex::new(Some(state))), pins: Pins::new(file) })
    }

    fn lock(&self) -> Result<MappedMutexGuard<'_, State>> {
        MutexGuard::try_map(self.state.lock(), Option::as_mut).map_err(|_| Error::Closed)
    }

    pub(super) fn file(&self) -> Result<Arc<dyn File>> {
        Ok(self.lock()?.pages.file.clone())
    }

    /// The latest durable commit.
    pub fn snapshot(&self) -> Result<TreeSnapshot> {
        let mut state = self.lock()?;
        let commit = state.latest_commit()?;
        let last = state.commits.last().and_then(Weak::upgrade);
        if let Some(last) = last.filter(|last| last.commit == commit && !state.pages.is_map_lost()) {
            return Ok(TreeSnapshot(last));
        }
        let (commit, pin) = state.pin_latest(&self.pins, commit)?;
        let size = state.pages.file.size()?;
        state.map(size);
        let pinned = Arc::new(PinnedCommit::new(commit, pin, state.pages.clone())?);
        state.commits.retain(|commit| commit.strong_count() > 0);
        state.commits.push(Arc::downgrade(&pinned));
        Ok(TreeSnapshot(pinned))
    }

    /// Whether any process holds a snapshot.
    pub fn has_pins(&self) -> Result<bool> {
        self.pins.any_in(PIN_OFFSETS)
    }

    /// Checks the header and every page of the latest commit as the file has them now, and describes each fault.
    pub fn verify(&self) -> Result<Vec<String>> {
        match self.find_faults() {
            Err(Error::Corrupted(fault)) => Ok(vec![fault]),
            outcome => outcome,
        }
    }

    fn find_faults(&self) -> Result<Vec<String>> {
        let file = self.file()?;
        let mut retries = 0..VERIFY_RETRIES;
        loop {
            let header = Header::read(&*file)?;
            let (commit, _pin) = {
                let mut state = self.lock()?;
                let commit = state.latest_commit()?;
                state.pin_latest(&self.pins, commit)?
            };
            let mut faults = faults_below(&file, commit.system_root)?;
            if !header.is_writable(file.size()?) {
                faults.push("the header of the tree is damaged, or does not match the file's size".into());
            }
            // A pin keeps neither the file's size nor, during a compaction, redb's own tables.
            if faults.is_empty() || Header::read(&*file)? == header || retries.next().is_none() {
                faults.extend(faults_below(&file, commit.user_root)?);
                // Closing releases the pin.
                return self.lock().map(|_| faults);
            }
        }
    }

    /// Drops the map, unless a snapshot holds it. The next snapshot makes a new one.
    pub(super) fn unmap(&self) {
        if let Ok(mut state) = self.lock() {
            state.pages.map = None;
        }
    }

    /// Lets go of the file, the map and the locks, once the reads that are under way have ended. Snapshots expire.
    pub fn close(&self) {
        let state = self.state.lock().take();
        let Some(state) = state else { return };
        state.commits.iter().filter_map(Weak::upgrade).for_each(|commit| commit.expire());
        self.pins.close();
    }
}

impl State {
    fn latest_commit(&mut self) -> Result<Commit> {
        let mut header = Header::read(&*self.pages.file)?;
        loop {
            let error = match self.choose_commit(&header) {
                Err(error @ Error::Corrupted(_)) => error,
                outcome => return outcome,
            };
            // A read that a write has torn looks like damage, but does not come out the same twice.
            let earlier = std::mem::replace(&mut header, Header::read(&*self.pages.file)?);
            if earlier == header {
                return Err(error);
            }
        }
    }

    fn choose_commit(&mut self, header: &Header) -> Result<Commit> {
        if header.is_two_phase() {
            return header.durable().ok_or_else(damaged_header);
        }
        if let Some((_, commit)) = self.one_phase.as_ref().filter(|(seen, _)| seen == header) {
            return Ok(*commit);
        }
        let commit = newest_whole_commit(&self.pages.file, header)?;
        self.one_phase = Some((header.clone(), commit));
        Ok(commit)
    }

    /// The writer frees a commit's pages no sooner than two commits later, and looks for pins first. So a pin
    /// came in time if its commit is still the latest afterwards.
    fn pin_latest(&mut self, pins: &Arc<Pins>, mut commit: Commit) -> Result<(Commit, Pin)> {
        loop {
            let pin = pins.pin(commit.id)?;
            let pinned = std::mem::replace(&mut commit, self.latest_commit()?);
            if pinned == commit {
                return Ok((commit, pin));
            }
        }
    }

    /// Makes the map cover `size` bytes. If the file cannot be mapped, ordinary reads serve.
    fn map(&mut self, size: u64) {
        let pages = &mut self.pages;
        pages.file_bytes = size;
        let is_covered = pages.map.as_ref().is_some_and(|checked| checked.map.capacity() >= size);
        if self.use_map && (!is_covered || pages.is_map_lost()) {
            pages.map =
                pages.file.map(size).ok().map(|map| Arc::new(CheckedMap::new(map, pages.cache.budget())));
        }
    }
}

impl BaseTree for TreeFile {
    type State = TreeSnapshot;

    fn state(&self) -> Result<TreeSnapshot> {
        self.snapshot()
    }
}
