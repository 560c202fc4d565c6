//! The shared header: the few numbers by which processes follow one log, in memory that they all map.
//!
//! It is never trusted after its writers have gone: the first writer to come builds it anew from the logs.
//! A process may die between any two stores, so whatever takes more than one word is written beside its
//! old value and switched to with one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::log::{Position, random_word};
use crate::disk::SharedMemory;

// The words. Every read loads the first three, so they have a cache line to themselves.
const EPOCH: usize = 0;
const STATUS: usize = 1;
const COMPACTION: usize = 2;
const DURABLE: usize = 8;
const FREE_SEGMENT: usize = 9;
const CHECKPOINT_DONE: usize = 10;
const TREE_VERSION: usize = 11;
const LAST_CHECKPOINTER: usize = 12;
const WEAK_COPIES: usize = 13;
const TAIL_VERSION: usize = 16;
const TAILS: usize = 24;
const TAIL_WORDS: usize = 13;
const CALLERS_WORDS: usize = 64;

/// What a process can wait for.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// There is something for followers to do.
    Changed,
    /// A lock was released.
    Unlocked,
}

/// What every process must agree on in one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status(u64);

impl Status {
    const VISIBLE: u64 = (1 << 48) - 1;
    const FAILED: u64 = 1 << 48;
    const GENERATION: u64 = 1 << 49;

    /// The last commit that may be shown: it and all before it are as durable as they asked to be.
    pub fn visible(self) -> u64 {
        self.0 & Self::VISIBLE
    }

    /// Whether a sync has failed. Until the log is repaired, nothing more becomes visible.
    pub fn has_failed(self) -> bool {
        self.0 & Self::FAILED != 0
    }

    /// Counts the repairs. Each takes back the entries that were not visible, whose numbers are then reused.
    pub fn generation(self) -> u64 {
        self.0 / Self::GENERATION
    }
}

/// Where the log ends. Only the holder of the write lock changes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tail {
    /// Counts the switches between the two files. Its lowest bit names the active one.
    pub segment: u64,
    pub end: Position,
    /// Where the segment before ended, in the other file.
    pub sealed: Position,
    /// The length of the active file.
    pub size: u64,
    /// Whether the active file was found unfit for more entries, so that the next commit needs the other.
    pub is_closed: bool,
}

impl Tail {
    pub fn active_log(&self) -> usize {
        (self.segment % 2) as usize
    }

    fn encode(self) -> [u64; TAIL_WORDS] {
        let [[a, b, c, d, e], [f, g, h, i, j]] =
            [self.end, self.sealed].map(|at| [at.format, at.salt, at.offset, at.chain, at.sequence]);
        [self.segment, self.size, self.is_closed.into(), a, b, c, d, e, f, g, h, i, j]
    }

    fn decode(words: [u64; TAIL_WORDS]) -> Self {
        let position = |at: usize| {
            let [format, salt, offset, chain, sequence] = std::array::from_fn(|field| words[at + field]);
            Position { format, salt, offset, chain, sequence }
        };
        Self {
            segment: words[0],
            size: words[1],
            is_closed: words[2] != 0,
            end: position(3),
            sealed: position(8),
        }
    }
}

/// What recovery found in the logs.
pub(crate) struct Recovered {
    pub tail: Tail,
    /// The last commit that is known to be durable.
    pub durable: u64,
    /// Whether the other file has yet to be checkpointed and emptied.
    pub needs_checkpoint: bool,
    pub weak_copies: [u64; 2],
}

pub(crate) struct SharedHeader(pub SharedMemory);

impl SharedHeader {
    #[inline]
    fn word(&self, index: usize) -> &AtomicU64 {
        &self.0.words()[index]
    }

    /// Only a writer that is alone may call this. Readers may be looking on.
    pub fn rebuild(&self, Recovered { tail, durable, needs_checkpoint, weak_copies }: &Recovered) {
        self.word(EPOCH).store(0, SeqCst);
        self.0.words()[STATUS..].iter().for_each(|word| word.store(0, SeqCst));
        self.set_tail(*tail);
        self.word(DURABLE).store(*durable, SeqCst);
        self.word(FREE_SEGMENT).store(tail.segment + 1 - u64::from(*needs_checkpoint), SeqCst);
        (0..2).for_each(|log| self.weak_copy(log).store(weak_copies[log], SeqCst));
        // The sync of the earlier run may have failed, so what it left unproven is treated like that.
        let failed = if *durable < tail.end.sequence { Status::FAILED } else { 0 };
        self.word(STATUS).store(tail.end.sequence | failed, SeqCst);
        self.word(EPOCH).store(random_word() | 1, SeqCst);
        self.signal(Event::Changed);
    }

    /// New with each rebuild, and 0 during one.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.word(EPOCH).load(SeqCst)
    }

    #[inline]
    pub fn status(&self) -> Status {
        Status(self.word(STATUS).load(SeqCst))
    }

    /// Changes whenever a snapshot should be replaced.
    #[inline]
    pub fn revision(&self) -> u64 {
        self.epoch().wrapping_add(self.status().0).wrapping_add(self.compaction())
    }

    pub fn tail(&self) -> Tail {
        loop {
            let version = self.word(TAIL_VERSION).load(SeqCst);
            let slot = TAILS + (version % 2) as usize * TAIL_WORDS;
            let words = std::array::from_fn(|field| self.word(slot + field).load(SeqCst));
            if self.word(TAIL_VERSION).load(SeqCst) == version {
                return Tail::decode(words);
            }
        }
    }

    pub fn set_tail(&self, tail: Tail) {
        let version = self.word(TAIL_VERSION).load(SeqCst).wrapping_add(1);
        let slot = TAILS + (version % 2) as usize * TAIL_WORDS;
        tail.encode()
            .into_iter()
            .enumerate()
            .for_each(|(field, word)| self.word(slot + field).store(word, SeqCst));
        self.word(TAIL_VERSION).store(version, SeqCst);
    }

    pub fn durable(&self) -> u64 {
        self.word(DURABLE).load(SeqCst)
    }

    /// Records a sync that covered the commits up to `sequence`. False if a failure has come in between.
    pub fn mark_durable(&self, generation: u64, sequence: u64) -> bool {
        let is_recorded = self.show(generation, sequence, |_| true);
        if is_recorded {
            self.word(DURABLE).fetch_max(sequence, SeqCst);
        }
        is_recorded
    }

    /// Shows a commit that needs no sync. False unless all before it are visible.
    pub fn show_next(&self, generation: u64, sequence: u64) -> bool {
        self.show(generation, sequence, |visible| visible + 1 >= sequence)
    }

    fn show(&self, generation: u64, sequence: u64, may_follow: impl Fn(u64) -> bool) -> bool {
        let advance = |word| {
            let status = Status(word);
            let is_allowed =
                status.generation() == generation && !status.has_failed() && may_follow(status.visible());
            is_allowed.then_some(word - status.visible() + sequence.max(status.visible()))
        };
        self.word(STATUS).fetch_update(SeqCst, SeqCst, advance).is_ok()
    }

    pub fn mark_failed(&self) {
        self.word(STATUS).fetch_or(Status::FAILED, SeqCst);
    }

    /// Ends a repair, which has made every visible commit durable. The write lock must be held.
    pub fn mark_repaired(&self) {
        let status = self.status();
        self.word(DURABLE).fetch_max(status.visible(), SeqCst);
        self.word(STATUS).store((status.0 & !Status::FAILED).wrapping_add(Status::GENERATION), SeqCst);
    }

    /// Whether the segment before `segment` has yet to be checkpointed, so that its file cannot be reused.
    pub fn needs_checkpoint(&self, segment: u64) -> bool {
        self.word(FREE_SEGMENT).load(SeqCst) <= segment
    }

    pub fn mark_checkpointed(&self, segment: u64) {
        self.set_checkpoint_done(0.0);
        self.word(FREE_SEGMENT).store(segment + 1, SeqCst);
    }

    /// The share of the frozen memtable that the tree holds, from 0 to 1.
    pub fn checkpoint_done(&self) -> f64 {
        f64::from_bits(self.word(CHECKPOINT_DONE).load(SeqCst))
    }

    pub fn set_checkpoint_done(&self, share: f64) {
        self.word(CHECKPOINT_DONE).store(share.to_bits(), SeqCst);
    }

    /// Counts the changes to the tree.
    pub fn tree_version(&self) -> &AtomicU64 {
        self.word(TREE_VERSION)
    }

    pub fn last_checkpointer(&self) -> &AtomicU64 {
        self.word(LAST_CHECKPOINTER)
    }

    pub fn weak_copy(&self, log: usize) -> &AtomicU64 {
        self.word(WEAK_COPIES + log)
    }

    /// Counts the starts and ends of compactions, so it is odd during one, or after a kill in one.
    #[inline]
    pub fn compaction(&self) -> u64 {
        self.word(COMPACTION).load(SeqCst)
    }

    /// The checkpoint lock must be held.
    pub fn set_compacting(&self, is_compacting: bool) {
        if (self.compaction() % 2 == 1) != is_compacting {
            self.word(COMPACTION).fetch_add(1, SeqCst);
            self.signal(Event::Changed);
        }
    }

    /// For [`WriteTransaction::shared_words`](crate::WriteTransaction::shared_words).
    pub fn callers_words(&self) -> &[AtomicU64] {
        &self.0.words()[CALLERS_WORDS..]
    }

    pub fn count(&self, event: Event) -> u32 {
        self.0.count(event as usize)
    }

    pub fn signal(&self, event: Event) {
        self.0.signal(event as usize);
    }

    pub fn wake(&self, event: Event) {
        self.0.wake(event as usize);
    }

    pub fn wait(&self, event: Event, seen: u32, timeout: Duration) {
        self.0.wait(event as usize, seen, timeout);
    }
}
