//! Random commits that use every op: on people with three indexes, sessions that expire, edges from
//! the former to the latter, counters, and a store that comes and goes.

use std::ops::ControlFlow;

use cairnkv_core::wire::PutBytes;
use cairnkv_core::*;
use fastrand::Rng;
use serde::Deserialize;

use crate::encode::encode_op;
use crate::support::encode;

pub const WHOLE: Span<'static> = Span { start: &[], end: &[0xff] };
pub const KEYS: u8 = 24;

/// Expiries lie in 1970 or in 2100, so that no answer depends on the clock.
const PAST: Ttl = Ttl::Until(1);
const FUTURE: u64 = 4_102_444_800_000;
const BUILD_BATCH: usize = 4;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredIndex {
    pub name: String,
    pub number: u32,
    pub build_from: Option<Vec<u8>>,
}

pub fn indexes_of(store: &Store) -> Vec<StoredIndex> {
    serde_json::from_value(serde_json::to_value(store).unwrap()["indexes"].take()).unwrap()
}

pub fn key(number: u8) -> Vec<u8> {
    format!("\x02{number:02}\0").into_bytes()
}

fn edge_part(number: u8) -> Vec<u8> {
    [&[1], &key(number)[..], &[0xff, 0]].concat()
}

fn definition(name: &str) -> Definition {
    let end = |store: &str| Some(End { store: store.into(), prefix: Vec::new() });
    let plain = Definition { name: name.into(), codec: "bytes".into(), ..Definition::default() };
    match name {
        "owns" => Definition { kind: Kind::Relation, from: end("people"), to: end("sessions"), ..plain },
        "counters" => Definition { kind: Kind::Counters, ..plain },
        _ => plain,
    }
}

pub fn id(name: &str) -> StoreId {
    definition(name).id()
}

pub fn offer_dictionary(database: &Database) -> u32 {
    database.offer_dictionary(id("people"), b"name, age")
}

fn create(name: &str) -> Op<'static> {
    Op::Create { definition: definition(name), presence: Presence::Any }
}

fn define_index(store: &str, name: &str) -> Op<'static> {
    let index = IndexDefinition { name: name.into(), unique: name == "handle", ..Default::default() };
    Op::Alter(id(store), Alteration::DefineIndex(index))
}

fn pack(place: usize, value: &[u8], packed: &mut Vec<u8>) {
    packed.put_u8(place as u8);
    packed.put_bytes(value);
}

fn index_value(index: &str, value: &[u8]) -> Vec<u8> {
    key(value.first().unwrap_or(&0) % if index == "handle" { 100 } else { 5 })
}

/// A commit that any database takes, and that no other commit equals.
pub fn tick() -> Vec<u8> {
    let add = Op::Add { store: id("counters"), key: &key(0), amount: 1.0, ttl: Ttl::Forever };
    encode(&[create("counters"), add])
}

pub struct Commits<'a> {
    /// Says which stores and indexes there are.
    pub database: &'a Database,
    pub random: &'a mut Rng,
}

impl Commits<'_> {
    /// Any commit. It may change the catalog, so the next must be made after it has been applied.
    pub fn any(&mut self) -> Vec<u8> {
        let Some(people) = self.store("people") else { return self.schema() };
        let late = indexes_of(&people).into_iter().find(|index| index.name == "late");
        let (first, last) = (key(self.random.u8(..KEYS)), key(self.random.u8(..KEYS)));
        let ops = match (self.random.u8(..24), late) {
            (0..12, Some(StoredIndex { number, build_from: Some(from), .. })) => self.build(number, &from),
            (0..12, None) => encode(&[define_index("people", "late")]),
            (12, _) => encode(&[Op::Alter(id("people"), Alteration::DropIndex("late".into()))]),
            (13, _) => encode(&[Op::Clear { store: id("sessions"), span: WHOLE }]),
            (14, _) => encode(&[Op::Clear { store: id("people"), span: Span { start: &first, end: &last } }]),
            (15 | 16, _) => encode(&[Op::Drop { name: "scratch" }]),
            _ => return self.records(),
        };
        [ops, tick()].concat()
    }

    /// A commit that leaves every index as it is defined.
    pub fn records(&mut self) -> Vec<u8> {
        if self.store("people").is_none() {
            return tick();
        }
        let mut ops = tick();
        for _ in 0..self.random.u8(1..6) {
            let (number, other) = (self.random.u8(..KEYS), self.random.u8(..KEYS));
            let (key, later) = (&key(number), Ttl::Until(FUTURE + self.random.u64(..9)));
            ops.extend(match self.random.u8(..12) {
                0 => encode(&[Op::Delete { store: id("people"), key, condition: Condition::default() }]),
                1 => encode(&[Op::Expire { store: id("people"), key, ttl: later }]),
                2 | 3 => encode(&[Op::Expire { store: id("sessions"), key, ttl: PAST }]),
                4 => self.put("sessions", number, PAST),
                5 | 6 => [encode(&[create("scratch")]), self.put("scratch", number, later)].concat(),
                7..10 => self.edge(number, other, later),
                _ => self.put("people", number, Ttl::Keep),
            });
        }
        ops
    }

    fn store(&self, name: &str) -> Option<std::sync::Arc<Store>> {
        self.database.read(|view| view.store(id(name)).cloned()).ok()
    }

    fn schema(&mut self) -> Vec<u8> {
        let ops = [
            Op::KeepChanges { milliseconds: FUTURE },
            create("people"),
            create("sessions"),
            create("owns"),
            define_index("people", "group"),
            define_index("people", "handle"),
            define_index("sessions", "group"),
        ];
        [encode(&ops), tick()].concat()
    }

    fn put(&mut self, name: &str, number: u8, ttl: Ttl) -> Vec<u8> {
        // Now and then a value spans sectors, or pages.
        let most = [40, 40, 40, 700, 700, 6000][self.random.usize(..6)];
        let mut value = vec![0; self.random.usize(1..most)];
        self.random.fill(&mut value);
        let (store, mut packed) = (self.store(name), Vec::new());
        for (place, index) in store.iter().flat_map(|store| indexes_of(store)).enumerate() {
            pack(place, &index_value(&index.name, &value), &mut packed);
        }
        let index_values = IndexValues { layout: store.map_or(0, |store| store.layout), packed: &packed };
        let dictionary =
            if name == "people" && self.random.bool() { offer_dictionary(self.database) } else { 0 };
        let put = Put { key: &key(number), ttl, dictionary, value: &value, index_values, ..Put::default() };
        encode(&[Op::Put(id(name), put)])
    }

    fn edge(&mut self, from: u8, to: u8, ttl: Ttl) -> Vec<u8> {
        let (key, mut packed) = ([edge_part(from), edge_part(to)].concat(), Vec::new());
        pack(0, &edge_part(to), &mut packed);
        let layout = self.store("owns").map_or(0, |store| store.layout);
        let edge = Put { key: &key, index_values: IndexValues { layout, packed: &packed }, ..Put::default() };
        let ends = [self.put("people", from, Ttl::Forever), self.put("sessions", to, ttl)];
        [ends.concat(), encode(&[Op::Put(id("owns"), edge)])].concat()
    }

    /// One batch of an index build, as the builder in JavaScript sends it.
    fn build(&self, index: u32, from: &[u8]) -> Vec<u8> {
        let (store, mut ops, mut count) = (id("people"), Vec::new(), 0);
        let mut backfill = |key: &[u8], Record { dictionary, store_version, value, .. }: Record<'_>| {
            count += 1;
            if count > BUILD_BATCH {
                return ControlFlow::Break(());
            }
            let mut packed = Vec::new();
            pack(0, &index_value("late", value), &mut packed);
            let values = IndexValues { layout: 0, packed: &packed };
            encode_op(
                &Op::Backfill { store, key, dictionary, store_version, value, index, values },
                &mut ops,
            );
            ControlFlow::Continue(())
        };
        let span = Span { start: from, ..WHOLE };
        let next = self.database.read(|view| view.scan(store, span, Direction::Forward, &mut backfill));
        let progress = match next.ok().flatten() {
            Some(key) => Alteration::AdvanceBuild { index, from: key.to_vec() },
            None => Alteration::FinishBuilds(vec![index]),
        };
        encode_op(&Op::Alter(store, progress), &mut ops);
        ops
    }
}
