use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_core::*;

use super::{Answers, filled, mutate};
use crate::seeds::for_each_seed;
use crate::simulation::workload::{Commits, id, key};
use crate::simulation::{Picture, assert_sound};
use crate::support::{encode, write, write_encoded};

fn decode(bytes: &[u8]) -> Result<Vec<Op<'_>>> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(|| (!reader.is_empty()).then(|| Op::decode(&mut reader))).collect()
}

#[test]
fn ops_decode_to_what_was_encoded_and_mutated_ones_apply_whole_or_not_at_all() {
    let mut answers = Answers::default();
    let seeds = for_each_seed(10, 600, |random| {
        let database = filled(random);
        for _ in 0..60 {
            let valid = Commits { database: &database, random }.any();
            let ops = decode(&valid).unwrap();
            assert_eq!(encode(&ops), valid);

            let mut pieces: Vec<_> = ops.chunks(1).map(encode).collect();
            mutate(&mut pieces[random.usize(..ops.len())], random);
            let mutated = pieces.concat();
            let before = Picture::of(&database).unwrap();
            let mut transaction = database.begin(false).unwrap();
            answers.note(
                transaction.write(&mutated).and_then(|_| transaction.read(|view| Ok(view.stores().len()))),
            );
            drop(transaction);
            let answer = write_encoded(&database, &mutated);
            database.resume();
            if answers.note(answer).is_some() {
                decode(&mutated).unwrap();
                break;
            }
            assert_eq!(Picture::of(&database).unwrap(), before, "a refused commit left a trace");
        }
        answers.note(database.verify());
    });
    println!("fuzzed ops, {seeds} seeds: {answers:?}");
}

#[test]
fn any_key_can_be_named_in_an_error_or_split_as_an_edge() {
    const TUPLES: [&[u8]; 3] = [
        b"\x01\x0201\0\xff\0\x01\x0202\0\xff\0",
        b"\x02a\0\xffb\xc3\xa9\0\x21\xbf\xf8\0\0\0\0\0\0\x13\xfa\x27",
        b"\x0c\0\0\0\0\0\0\0\0\x1c\xff\xff\xff\xff\xff\xff\xff\xff\x40\x80\0\0\0\0\0\0\0\x26",
    ];
    let mut answers = Answers::default();
    let seeds = for_each_seed(3, 100, |random| {
        let database = filled(random);
        let layout = database.read(|view| Ok(view.store(id("owns"))?.layout)).unwrap();
        for _ in 0..200 {
            let mut key = TUPLES[random.usize(..3)].repeat([1, 1, 20][random.usize(..3)]);
            mutate(&mut key, random);
            let condition = Condition { version: Some(Some(1 << 40)), ..Condition::default() };
            let index_values = IndexValues { layout, packed: &[] };
            let ops = [
                Op::Delete { store: id("people"), key: &key, condition },
                Op::Put(id("owns"), Put { key: &key, condition, index_values, ..Put::default() }),
            ];
            for op in ops {
                assert_eq!(answers.note(write(&database, &[op])), None);
            }
        }
        assert_sound(&database);
    });
    println!("fuzzed keys, {seeds} seeds: {answers:?}");
}

#[test]
fn any_index_values_that_are_accepted_leave_the_indexes_sound() {
    let mut answers = Answers::default();
    let seeds = for_each_seed(3, 100, |random| {
        let database = filled(random);
        let layout = database.read(|view| Ok(view.store(id("people"))?.layout)).unwrap();
        for _ in 0..200 {
            let mut packed = Vec::new();
            for _ in 0..random.u8(1..4) {
                let mut value = key(random.u8(..4));
                if random.bool() {
                    mutate(&mut value, random);
                }
                packed.put_u8(random.u8(..2));
                packed.put_bytes(&value);
            }
            if random.bool() {
                mutate(&mut packed, random);
            }
            let index_values = IndexValues { layout, packed: &packed };
            let put = Put { key: &key(random.u8(..8)), index_values, ..Put::default() };
            answers.note(write(&database, &[Op::Put(id("people"), put)]));
        }
        Picture::of(&database).unwrap();
        assert_sound(&database);
    });
    println!("fuzzed index values, {seeds} seeds: {answers:?}");
}
