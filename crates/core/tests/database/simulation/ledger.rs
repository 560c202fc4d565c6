//! Commits whose order can be read back, and a record of what several writers were told about them.
//!
//! Each commit adds an entry of its own, overwrites one of a few hot records and adds one to a total, so its
//! answer is its rank among all commits. Some also take a seat, and are refused if that is taken.

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;

use cairnkv_core::wire::Reader;
use cairnkv_core::*;

use super::workload::WHOLE;
use crate::support::{encode, put};

const HOT_KEYS: u32 = 4;
const TOTAL: &[u8] = b"total";

/// The ids of the commits that a database holds, in order.
pub type History = Vec<u32>;
/// How often each thing happened, and each code was answered.
pub type Counts = BTreeMap<&'static str, usize>;

fn definition(name: &str) -> Definition {
    let kind = if name == "totals" { Kind::Counters } else { Kind::Store };
    Definition { name: name.into(), kind, codec: "bytes".into(), ..Definition::default() }
}

fn store(name: &str) -> StoreId {
    definition(name).id()
}

pub fn schema() -> Vec<u8> {
    let create = |name| Op::Create { definition: definition(name), presence: Presence::Any };
    let keep = Op::KeepChanges { milliseconds: 86_400_000 };
    [encode(&[keep]), encode(&["entries", "hot", "seats", "totals"].map(create))].concat()
}

/// Half of the commits want a seat, two of them the same.
fn seat_of(id: u32) -> Option<u32> {
    (id % 4 < 2).then_some(id / 4)
}

pub fn wants_seat(id: u32) -> bool {
    seat_of(id).is_some()
}

pub fn commit(id: u32, value_bytes: usize) -> Vec<u8> {
    let (key, hot) = (id.to_be_bytes(), (id % HOT_KEYS).to_be_bytes());
    let add = Op::Add { store: store("totals"), key: TOTAL, amount: 1.0, ttl: Ttl::Forever };
    let mut ops = encode(&[
        put(store("entries"), &key, &vec![id as u8; value_bytes]),
        put(store("hot"), &hot, &key),
        add,
    ]);
    if let Some(seat) = seat_of(id) {
        let condition = Condition { presence: Presence::Forbidden, version: None };
        ops.extend(encode(&[Op::Put(
            store("seats"),
            Put { key: &seat.to_be_bytes(), condition, ..Put::default() },
        )]));
    }
    ops
}

pub fn total(view: &View<'_>) -> Result<usize> {
    Ok(view.get(store("totals"), TOTAL, |record| Reader(record.value).f64().unwrap() as usize)?.unwrap_or(0))
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(bytes.try_into().unwrap())
}

/// Reads the history, and checks that the record cache and the change log agree with it.
pub fn history(database: &Database) -> Result<History> {
    database.read(|view| {
        let (entries, mut found, mut logged) = (store("entries"), Vec::new(), History::new());
        view.scan(entries, WHOLE, Direction::Forward, |key, record| {
            found.push((record.version, number(key)));
            Continue(())
        })?;
        found.sort_unstable();
        let history: History = found.into_iter().map(|(_, id)| id).collect();
        assert_eq!(total(view)?, history.len(), "lost data: the total differs from the entries");
        for hot in 0..HOT_KEYS {
            let held = view.get(store("hot"), &hot.to_be_bytes(), |record| number(record.value))?;
            assert_eq!(held, history.iter().copied().rfind(|id| id % HOT_KEYS == hot), "a stale record");
        }
        view.changes(None, |_, change| {
            let mut change = Reader(change);
            if change.time().and(change.u64()) == Some(entries.0) {
                logged.push(number(change.bytes().unwrap()));
            }
            Continue(())
        })?;
        assert_eq!(logged, history, "lost data: the change log differs from the entries");
        Ok(history)
    })
}

/// What no later power cut may take back.
pub enum Promise {
    /// This many commits.
    First(usize),
    /// The commit that took the seat for want of which this one was refused.
    RivalOf(u32),
}

#[derive(Default)]
pub struct Ledger {
    pub last_id: u32,
    /// The rank of each commit that was acknowledged, from 1.
    pub ranks: BTreeMap<u32, usize>,
    pub refused: Vec<u32>,
    pub reads: Vec<History>,
    /// Each with the number of the first cut that came after it.
    pub promises: Vec<(usize, Promise)>,
    /// What each cut left, in order.
    pub cuts: Vec<History>,
    pub counts: Counts,
}

impl Ledger {
    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn highest_rank(&self) -> usize {
        self.ranks.values().copied().max().unwrap_or(0)
    }

    /// `last` is what the database holds in the end, having never lost power.
    pub fn check(&mut self, last: &History) {
        for (id, rank) in &self.ranks {
            assert_eq!(last.get(rank - 1), Some(id), "lost data: an acknowledged commit, of rank {rank}");
        }
        for read in &self.reads {
            assert!(last.starts_with(read), "lost data: a read showed {read:?}, and {last:?} remained");
        }
        for history in self.cuts.iter().chain([last]) {
            assert_eq!(history.iter().find(|id| self.refused.contains(id)), None, "kept a refused write");
            for (at, id) in history.iter().enumerate() {
                assert!(
                    self.ranks.get(id).is_none_or(|rank| *rank == at + 1),
                    "lost data before commit {id}"
                );
            }
        }
        for (first_cut, promise) in &self.promises {
            let length = match promise {
                Promise::First(length) => *length,
                Promise::RivalOf(id) => {
                    1 + last
                        .iter()
                        .position(|rival| seat_of(*rival) == seat_of(*id))
                        .unwrap_or_else(|| panic!("lost data: a seat"))
                }
            };
            for (number, cut) in self.cuts.iter().enumerate().skip(*first_cut) {
                assert!(
                    cut.starts_with(&last[..length]),
                    "lost data: cut {number} has {cut:?}, not {length} of {last:?}"
                );
            }
        }
        for (what, count) in
            [("commits", self.ranks.len()), ("reads", self.reads.len()), ("cuts", self.cuts.len())]
        {
            self.counts.insert(what, count);
        }
    }
}
