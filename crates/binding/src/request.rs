//! Decodes a request and carries it out, on whichever thread it was given to.

use std::sync::Arc;
use std::time::Duration;

use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_core::{Database, Definition, Error, Progress, Reply, Result, Transaction, Turn};

use crate::objects::{Object, Objects};
use crate::protocol::kind::*;
use crate::protocol::{Header, Outcome, field, json_field, put_json, store_id};
use crate::reads;
use crate::replies::ReplyQueue;

#[derive(Clone)]
pub struct Context {
    pub objects: Arc<Objects>,
    pub replies: Arc<ReplyQueue>,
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
        (Some(Object::Transaction(slot)), PREFETCH_SCAN) => slot.read_ahead(body.rest())?,
        (Some(Object::Transaction(slot)), _) => {
            if header.kind == COMMIT {
                context.objects.remove(header.handle);
            }
            return slot.with(|transaction| {
                if header.kind == SCAN && slot.ahead.lock().answer(body.0, out) {
                    return transaction.read(|_| Ok(Outcome::Answered));
                }
                on_transaction(context, header, transaction.at_depth(header.depth as usize), body, out)
            });
        }
        (Some(Object::Retry(retry)), AWAIT_TURN) => {
            if retry.wait_for_turn(field(body.u32())?.into(), reply(context, header)) {
                return Ok(Outcome::Pending);
            }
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
        (None, FOLD_CASE) => {
            out.put(cairnkv_core::fold_case(field(str::from_utf8(body.rest()).ok())?).as_bytes())
        }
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
        SEQUENCE => match database.ready() {
            Some(_ready) => {
                out.put_f64(database.read(|view| Ok(view.sequence()))? as f64);
                if let Some(at) = database.commit_counts_at() {
                    out.put_u32(at as u32);
                }
            }
            None => out.put_f64(f64::NAN),
        },
        BEGIN_RETRY => {
            let (handle, ticket) = (field(body.u32())?, field(body.f64())? as u64);
            context.objects.insert(handle, Object::Retry(Arc::new(database.retry(ticket))));
        }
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
        GET_MANY if !header.is_deferred => {
            database.read(|view| reads::get_many(view, body, out, reads::QUICK_BYTES))?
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
            let (retries, retry) = (field(body.flag())?, field(body.u32())?);
            let turn = match (retry != 0).then(|| context.objects.get(retry)) {
                Some(Ok(Object::Retry(retry))) => retry.turn(),
                _ => Turn::default(),
            };
            if transaction.commit(retries.then_some(turn), reply(context, header))? {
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
        GET => {
            let (store, _, key) = reads::get_fields(&mut { body })?;
            transaction.read_record(store, key, |view| reads::run(GET, view, body, out))?;
        }
        GET_MANY if !header.is_deferred => {
            transaction.read(|view| reads::get_many(view, body, out, reads::QUICK_BYTES))?
        }
        kind @ (FIND_STORE | FIND_DROP | DESCRIBE) => {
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
    Reply { sink: context.replies.clone(), id: header.reply_id }
}

fn milliseconds(body: &mut Reader<'_>) -> Result<Duration> {
    Ok(Duration::from_millis(field(body.f64())? as u64))
}
