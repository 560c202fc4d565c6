//! Writes ops as `src/native/ops.ts` does, for [`Op::decode`] to read.

use cairnkv_core::protocol::{tag, ttl, version};
use cairnkv_core::wire::PutBytes;
use cairnkv_core::{Condition, IndexValues, Op, StoreId, Ttl};

pub fn encode_op(op: &Op<'_>, out: &mut Vec<u8>) {
    let mut start = |tag, store: &StoreId, key: &[u8]| {
        out.put_u8(tag);
        out.put_u64(store.0);
        out.put_bytes(key);
    };
    match op {
        Op::Put(store, put) => {
            start(tag::PUT, store, put.key);
            put_condition(out, put.condition);
            put_ttl(out, put.ttl);
            out.put_u32(put.dictionary);
            out.put_u32(put.store_version.0.into());
            out.put_bytes(put.value);
            put_index_values(out, put.index_values);
        }
        Op::Delete { store, key, condition } => {
            start(tag::DELETE, store, key);
            put_condition(out, *condition);
        }
        Op::Expire { store, key, ttl } => {
            start(tag::EXPIRE, store, key);
            put_ttl(out, *ttl);
        }
        Op::Add { store, key, amount, ttl } => {
            start(tag::ADD, store, key);
            out.put_f64(*amount);
            put_ttl(out, *ttl);
        }
        Op::Clear { store, span } => {
            start(tag::CLEAR, store, span.start);
            out.put_bytes(span.end);
        }
        Op::Fence { store, key } => start(tag::FENCE, store, key),
        Op::Create { definition, presence } => {
            out.put(&[tag::CREATE, *presence as u8]);
            out.put_bytes(&serde_json::to_vec(definition).unwrap_or_default());
        }
        Op::Backfill { store, key, dictionary, store_version, value, index, values } => {
            start(tag::BACKFILL, store, key);
            out.put_u32(*dictionary);
            out.put_u32(store_version.0.into());
            out.put_bytes(value);
            out.put_u32(*index);
            put_index_values(out, *values);
        }
        Op::Alter(store, alteration) => {
            start(tag::ALTER, store, &serde_json::to_vec(alteration).unwrap_or_default())
        }
        Op::RequireVersion(store, version) => {
            out.put_u8(tag::REQUIRE_VERSION);
            out.put_u64(store.0);
            out.put_u32(version.0.into());
        }
        Op::KeepChanges { milliseconds } => {
            out.put_u8(tag::KEEP_CHANGES);
            out.put_f64(*milliseconds as f64);
        }
        Op::Naming(naming) => {
            out.put_u8(tag::NAMING);
            out.put_bytes(&serde_json::to_vec(naming).unwrap());
        }
        Op::Drop { name } => {
            out.put_u8(tag::DROP);
            out.put_bytes(name.as_bytes());
        }
    }
}

fn put_index_values(out: &mut Vec<u8>, values: IndexValues<'_>) {
    out.put_u32(values.layout);
    out.put_bytes(values.packed);
}

fn put_condition(out: &mut Vec<u8>, condition: Condition) {
    out.put_u8(condition.presence as u8);
    out.put_f64(
        condition.version.map_or(version::ANY, |wanted| wanted.map_or(version::ABSENT, |v| v as f64)),
    );
}

fn put_ttl(out: &mut Vec<u8>, ttl: Ttl) {
    out.put_f64(match ttl {
        Ttl::Forever => ttl::ENDLESS,
        Ttl::Keep => ttl::KEPT,
        Ttl::Millis(milliseconds) => milliseconds as f64,
        Ttl::Until(time) => ttl::UNTIL - time as f64,
    });
}
