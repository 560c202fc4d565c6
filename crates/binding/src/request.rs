//! Decodes a request and runs it, at once or on a background thread.
//!
//! Every request starts with its kind (1 byte), its mode (1), the handle it is about (4) and the
//! id that a later reply would carry (4). `src/native/protocol.ts` lists the same kinds.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_core::wire::{Reader, Writer};
use cairnkv_core::{
    Database, Definition, Error, Reply, Result, Sink, StoreId, Transaction, Turn, catch_panic,
};

use crate::mailbox::Mailbox;
use crate::objects::{Object, Objects};
use crate::reads;

const OPEN: u8 = 1;
const DESTROY: u8 = 2;
const CLOSE: u8 = 3;
const FLUSH: u8 = 4;
const STATS: u8 = 5;
const VERIFY: u8 = 6;
const COMPACT: u8 = 7;
const BEGIN: u8 = 8;
const GENERATE_KEY: u8 = 9;
const OFFER_DICTIONARY: u8 = 10;
const FIND_DICTIONARY: u8 = 11;
const STORE_ID: u8 = 12;
const RESUME: u8 = 13;
const WATCH: u8 = 14;
const WRITE: u8 = 20;
const COMMIT: u8 = 21;
const RELEASE: u8 = 22;
const BEGIN_SAVEPOINT: u8 = 23;
const END_SAVEPOINT: u8 = 24;
const TOUCH: u8 = 25;
const AWAIT_CHANGES: u8 = 30;
const TAKE_CHANGES: u8 = 31;

/// Where a request may run.
mod mode {
    /// On the caller's thread, however long it takes.
    pub const HERE: u8 = 0;
    /// On the caller's thread, unless the database would keep it waiting.
    pub const HERE_IF_QUICK: u8 = 1;
}

#[derive(Clone)]
pub struct Context {
    pub objects: Arc<Objects>,
    pub mailbox: Arc<Mailbox>,
}

pub enum Outcome {
    /// The response has been written.
    Answered,
    /// A reply will come through the mailbox.
    Pending,
}

#[derive(Clone, Copy)]
struct Header {
    kind: u8,
    mode: u8,
    handle: u32,
    reply_id: u32,
}

/// Turns a missing field into an error.
#[inline]
pub fn field<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(Error::malformed)
}

pub fn json_field<T: serde::de::DeserializeOwned>(body: &mut Reader<'_>) -> Result<T> {
    field(body.bytes().and_then(|json| serde_json::from_slice(json).ok()))
}

pub fn put_json(out: &mut Vec<u8>, value: &impl serde::Serialize) -> Result<()> {
    serde_json::to_writer(out, value).map_err(|error| Error::Internal(error.to_string()))
}

#[inline]
pub fn dispatch(context: &Context, request: &[u8], out: &mut Vec<u8>) -> Result<Outcome> {
    let mut body = Reader(request);
    let (kind, mode) = (field(body.u8())?, field(body.u8())?);
    let header = Header { kind, mode, handle: field(body.u32())?, reply_id: field(body.u32())? };
    let object = match kind {
        OPEN | DESTROY | STORE_ID => None,
        CLOSE | COMMIT | RELEASE => context.objects.remove(header.handle),
        _ => Some(context.objects.get(header.handle)?),
    };
    let here = match (header.mode, &object) {
        (mode::HERE_IF_QUICK, Some(Object::Database(database))) => !database.would_block(),
        (mode, _) => mode == mode::HERE || mode == mode::HERE_IF_QUICK,
    };
    if here {
        return run(context, header, object, body, out);
    }
    let (context, body) = (context.clone(), body.rest().to_vec());
    let job = move || {
        let mut out = Vec::new();
        match catch_panic(|| run(&context, header, object, Reader(&body), &mut out)) {
            Ok(Outcome::Pending) => return,
            result => context.mailbox.post(header.reply_id, result.as_ref().map(|_| &out[..])),
        }
        context.mailbox.wake();
    };
    blocking::unblock(job).detach();
    Ok(Outcome::Pending)
}

#[inline]
fn run(
    context: &Context,
    header: Header,
    object: Option<Object>,
    mut body: Reader<'_>,
    out: &mut Vec<u8>,
) -> Result<Outcome> {
    match (object, header.kind) {
        (Some(Object::Database(database)), _) => return on_database(context, header, &database, body, out),
        (Some(Object::Transaction(transaction)), _) => {
            return on_transaction(context, header, &mut transaction.lock(), body, out);
        }
        (Some(Object::Watcher(watcher)), AWAIT_CHANGES) if watcher.wait(reply(context, header)) => {
            return Ok(Outcome::Pending);
        }
        (Some(Object::Watcher(watcher)), TAKE_CHANGES) => {
            watcher.take()?.iter().for_each(|(position, change)| reads::put_change(out, *position, change));
        }
        (Some(Object::Watcher(_)), _) => {}
        (None, OPEN) => {
            let database = Database::open(&json_field(&mut body)?)?;
            out.put_f64(database.instance_id() as f64);
            context.objects.insert(header.handle, Object::Database(Arc::new(database)));
        }
        (None, DESTROY) => cairnkv_core::destroy(&json_field::<std::path::PathBuf>(&mut body)?)?,
        (None, STORE_ID) => out.put_u64(json_field::<Definition>(&mut body)?.id().0),
        (None, COMMIT) => return Err(Error::TransactionFinished),
        (None, _) => {}
    }
    Ok(Outcome::Answered)
}

#[inline]
fn on_database(
    context: &Context,
    header: Header,
    database: &Database,
    mut body: Reader<'_>,
    out: &mut Vec<u8>,
) -> Result<Outcome> {
    match header.kind {
        WRITE => return database.write(body.rest(), reply(context, header)).map(|()| Outcome::Pending),
        CLOSE => database.close()?,
        FLUSH => database.flush()?,
        STATS => put_json(out, &database.stats()?)?,
        VERIFY => put_json(out, &database.verify()?)?,
        COMPACT => put_json(out, &database.compact(milliseconds(&mut body)?)?)?,
        BEGIN => {
            let (handle, read_only) = (field(body.u32())?, field(body.flag())?);
            let transaction = database.begin(read_only)?;
            out.put_f64(transaction.sequence() as f64);
            context.objects.insert(handle, transaction.into());
        }
        RESUME => database.resume(),
        WATCH => {
            let (handle, capacity) = (field(body.u32())?, field(body.f64())? as usize);
            let range =
                if body.is_empty() { None } else { Some((store_id(&mut body)?, reads::span(&mut body)?)) };
            context.objects.insert(handle, Object::Watcher(database.watch(range, capacity)));
        }
        GENERATE_KEY => out.put(&database.generate_key()),
        OFFER_DICTIONARY => out.put_u32(database.offer_dictionary(store_id(&mut body)?, body.rest())),
        FIND_DICTIONARY => {
            out.put(&database.dictionary(store_id(&mut body)?, field(body.u32())?).unwrap_or_default())
        }
        kind => database.read(|view| {
            out.clear();
            if let Some(handle) = reads::run(kind, view, body, out)? {
                context.objects.insert(handle, database.keep(view).into());
            }
            Ok(())
        })?,
    }
    Ok(Outcome::Answered)
}

fn on_transaction(
    context: &Context,
    header: Header,
    transaction: &mut Transaction,
    mut body: Reader<'_>,
    out: &mut Vec<u8>,
) -> Result<Outcome> {
    match header.kind {
        WRITE => out.put_f64(transaction.write(body.rest())?),
        COMMIT => {
            let (retries, ticket, lease) =
                (field(body.flag())?, field(body.f64())? as u64, milliseconds(&mut body)?);
            if transaction.commit(retries.then_some(Turn { ticket, lease }), reply(context, header))? {
                return Ok(Outcome::Pending);
            }
            out.put_f64(0.0);
        }
        RELEASE => {}
        BEGIN_SAVEPOINT => transaction.begin_savepoint()?,
        END_SAVEPOINT => transaction.end_savepoint(field(body.flag())?),
        BEGIN => {
            out.put_f64(transaction.sequence() as f64);
            context.objects.insert(field(body.u32())?, transaction.fork()?.into());
        }
        TOUCH => transaction.read(|_| Ok(()))?,
        kind => {
            if let Some(handle) = transaction.read(|view| reads::run(kind, view, body, out))? {
                context.objects.insert(handle, transaction.fork()?.into());
            }
        }
    }
    Ok(Outcome::Answered)
}

fn reply(context: &Context, header: Header) -> Reply {
    Reply { sink: context.mailbox.clone(), id: header.reply_id }
}

#[inline]
pub fn store_id(body: &mut Reader<'_>) -> Result<StoreId> {
    field(body.u64()).map(StoreId)
}

fn milliseconds(body: &mut Reader<'_>) -> Result<Duration> {
    Ok(Duration::from_millis(field(body.f64())? as u64))
}
