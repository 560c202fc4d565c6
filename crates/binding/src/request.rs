//! Decodes a request and carries it out, on whichever thread it was given to.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_core::wire::{Reader, Writer};
use cairnkv_core::{Database, Definition, Error, Progress, Reply, Result, StoreId, Transaction, Turn};

use self::kind::*;
use crate::mailbox::Mailbox;
use crate::objects::{Object, Objects};
use crate::reads;

pub mod kind {
    pub const OPEN: u8 = 1;
    pub const DESTROY: u8 = 2;
    pub const CLOSE: u8 = 3;
    pub const FLUSH: u8 = 4;
    pub const STATS: u8 = 5;
    pub const VERIFY: u8 = 6;
    pub const COMPACT: u8 = 7;
    pub const BEGIN: u8 = 8;
    pub const GENERATE_KEY: u8 = 9;
    pub const OFFER_DICTIONARY: u8 = 10;
    pub const FIND_DICTIONARY: u8 = 11;
    pub const STORE_ID: u8 = 12;
    pub const RESUME: u8 = 13;
    pub const WATCH: u8 = 14;
    pub const BEGIN_EXPORT: u8 = 15;
    pub const BEGIN_IMPORT: u8 = 16;
    pub const SEQUENCE: u8 = 17;
    pub const WRITE: u8 = 20;
    pub const COMMIT: u8 = 21;
    pub const RELEASE: u8 = 22;
    pub const BEGIN_SAVEPOINT: u8 = 23;
    pub const END_SAVEPOINT: u8 = 24;
    pub const TOUCH: u8 = 25;
    pub const EXPECT_SCAN: u8 = 26;
    pub const AWAIT_CHANGES: u8 = 30;
    pub const TAKE_CHANGES: u8 = 31;
    pub const FRAME: u8 = 32;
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
pub struct Header {
    pub kind: u8,
    pub handle: u32,
    pub reply_id: u32,
    /// Of the savepoint that `handle` names, or 0.
    pub depth: u32,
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
pub fn run(
    context: &Context,
    header: Header,
    object: Option<Object>,
    mut body: Reader<'_>,
    out: &mut Vec<u8>,
) -> Result<Outcome> {
    match (object, header.kind) {
        (Some(Object::Database(database)), _) => return on_database(context, header, &database, body, out),
        (_, RELEASE) => context.objects.release(header.handle),
        (Some(Object::Transaction(slot)), EXPECT_SCAN) => slot.read_ahead(body.rest())?,
        (Some(Object::Transaction(slot)), _) => {
            if header.kind == COMMIT {
                context.objects.remove(header.handle);
            }
            return slot.with(|transaction| {
                if header.kind == reads::SCAN && slot.ahead.lock().answer(body.0, out) {
                    return transaction.read(|_| Ok(Outcome::Answered));
                }
                on_transaction(context, header, transaction.at_depth(header.depth as usize), body, out)
            });
        }
        (Some(Object::Watcher(watcher)), AWAIT_CHANGES) if watcher.wait(reply(context, header)) => {
            return Ok(Outcome::Pending);
        }
        (Some(Object::Watcher(watcher)), TAKE_CHANGES) => {
            watcher.take()?.iter().for_each(|(position, change)| reads::put_change(out, *position, change));
        }
        (Some(Object::Watcher(_)), _) => {}
        (Some(Object::Exporter(exporter)), FRAME) => {
            let progress = exporter.lock().next(out)?;
            put_progress(out, progress);
        }
        (Some(Object::Importer(importer)), FRAME) => put_progress(out, importer.lock().take(body.rest())?),
        (Some(_), _) => return Err(Error::malformed()),
        (None, OPEN) => {
            let database = Database::open(&json_field(&mut body)?)?;
            out.put_f64(database.instance_id() as f64);
            context.objects.insert(header.handle, Object::Database(Arc::new(database)));
        }
        (None, DESTROY) => cairnkv_core::destroy(&json_field(&mut body)?)?,
        (None, STORE_ID) => out.put_u64(json_field::<Definition>(&mut body)?.id().0),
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
            context.objects.insert_transaction(handle, transaction);
        }
        BEGIN_EXPORT => {
            context.objects.insert(field(body.u32())?, Object::Exporter(Arc::new(database.export()?.into())))
        }
        BEGIN_IMPORT => {
            context.objects.insert(field(body.u32())?, Object::Importer(Arc::new(database.import()?.into())))
        }
        SEQUENCE if database.would_block() => out.put_f64(f64::NAN),
        SEQUENCE => out.put_f64(database.read(|view| Ok(view.sequence()))? as f64),
        RESUME => database.resume(),
        WATCH => {
            let (handle, capacity) = (field(body.u32())?, field(body.f64())? as usize);
            let range =
                if body.is_empty() { None } else { Some((store_id(&mut body)?, reads::span(&mut body)?)) };
            context.objects.insert(handle, Object::Watcher(database.watch(range, capacity)?));
        }
        GENERATE_KEY => out.put(&database.generate_key()),
        OFFER_DICTIONARY => out.put_u32(database.offer_dictionary(store_id(&mut body)?, body.rest())),
        FIND_DICTIONARY => {
            out.put(&database.dictionary(store_id(&mut body)?, field(body.u32())?).unwrap_or_default())
        }
        kind => database.read(|view| {
            out.clear();
            if let Some(handle) = reads::run(kind, view, body, out)? {
                context.objects.insert_transaction(handle, database.keep(view));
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
        BEGIN_SAVEPOINT => transaction.begin_savepoint()?,
        END_SAVEPOINT => transaction.end_savepoint(field(body.flag())?),
        BEGIN => {
            out.put_f64(transaction.sequence() as f64);
            context.objects.insert_transaction(field(body.u32())?, transaction.fork()?);
        }
        TOUCH => transaction.read(|_| Ok(()))?,
        reads::GET => {
            let (store, _, key) = reads::get_fields(&mut { body })?;
            transaction.read_record(store, key, |view| reads::run(reads::GET, view, body, out))?;
        }
        kind @ (reads::FIND_STORE | reads::DESCRIBE) => {
            transaction.read_catalog(|view| reads::run(kind, view, body, out))?;
        }
        kind => {
            if let Some(handle) = transaction.read(|view| reads::run(kind, view, body, out))? {
                context.objects.insert_transaction(handle, transaction.fork()?);
            }
        }
    }
    Ok(Outcome::Answered)
}

fn put_progress(out: &mut Vec<u8>, progress: Progress) {
    out.put_f64(progress.done as f64);
    out.put_f64(progress.total as f64);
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
