//! Decides where a request runs: on the caller's thread, or in the background with a later reply.

use std::sync::Arc;

use cairnkv_core::wire::{PutBytes, Reader};
use cairnkv_core::{Database, Error, ReplySink, Result, catch_panic};

use crate::objects::{Object, TransactionSlot};
use crate::protocol::mode::{AMENDING, BACKGROUND, HERE, UNANSWERED};
use crate::protocol::{FIRST_READ, Header, Outcome, field, kind};
use crate::reads;
use crate::request::{self, Context};

#[inline]
pub fn dispatch(context: &Context, request: &[u8], out: &mut Vec<u8>) -> Result<Outcome> {
    let mut body = Reader(request);
    let (kind, mode) = (field(body.u8())?, field(body.u8())?);
    let mut header = Header {
        kind,
        handle: field(body.u32())?,
        reply_id: field(body.u32())?,
        depth: 0,
        is_deferred: false,
    };
    let mut object = match kind {
        kind::OPEN | kind::DESTROY | kind::STORE_ID | kind::FOLD_CASE => None,
        kind::CLOSE => context.objects.remove(header.handle),
        kind::RELEASE => context.objects.get(header.handle).ok(),
        _ => Some(context.objects.get(header.handle)?),
    };
    if let Some(Object::Savepoint(slot, depth)) = object {
        (header.depth, object) = (depth, Some(Object::Transaction(slot)));
        if kind == kind::END_SAVEPOINT {
            context.objects.remove(header.handle);
        }
    }
    // A savepoint's handle is used at once, even while this request waits its turn.
    if let (kind::BEGIN_SAVEPOINT, Some(Object::Transaction(slot))) = (kind, &object) {
        context.objects.insert(field(body.u32())?, Object::Savepoint(slot.clone(), field(body.u32())?));
    }
    let is_remote = object.as_ref().is_some_and(Object::is_remote);
    if is_remote && mode == HERE && kind >= FIRST_READ {
        return Err(Error::SyncUnsupported);
    }
    // Kept until the request has run.
    let mut _ready = None;
    let here = match &object {
        _ if mode == BACKGROUND || mode == AMENDING => false,
        Some(Object::Database(_)) if mode == HERE => true,
        Some(Object::Database(database)) => {
            _ready = database.ready();
            match (_ready.is_none() && mode == UNANSWERED && !is_remote, kind) {
                (true, kind::BEGIN) => return begin_later(context, database.clone(), body),
                (cannot_be_deferred, _) => cannot_be_deferred || _ready.is_some(),
            }
        }
        Some(Object::Transaction(slot)) if kind == kind::COUNT && mode != HERE => {
            if slot.can_run_here(kind, mode, body.0) && count_if_quick(slot, header, body, out)? {
                return Ok(Outcome::Answered);
            }
            false
        }
        Some(Object::Transaction(slot)) => slot.can_run_here(kind, mode, body.0),
        _ => true,
    };
    if here {
        return request::run(context, header, object, body, out);
    }
    defer(context.clone(), Header { is_deferred: true, ..header }, mode, object, body.rest().to_vec())?;
    Ok(if mode == UNANSWERED { Outcome::Answered } else { Outcome::Pending })
}

/// Returns whether it has answered. Most counts in a transaction are too short to be worth another thread.
fn count_if_quick(
    slot: &TransactionSlot,
    header: Header,
    body: Reader<'_>,
    out: &mut Vec<u8>,
) -> Result<bool> {
    let count = slot.with(|transaction| {
        transaction.at_depth(header.depth as usize).read(|view| reads::count(view, body, reads::QUICK_ROWS))
    })?;
    Ok(count.map(|count| out.put_f64(count as f64)).is_some())
}

/// Takes a cursor's snapshot in the background, while a local database is busy. The cursor's requests wait
/// behind that, and so do writes, which it must not see.
#[cold]
fn begin_later(context: &Context, database: Arc<Database>, mut body: Reader<'_>) -> Result<Outcome> {
    let (handle, read_only, pause) = (field(body.u32())?, field(body.flag())?, database.pause_writes());
    let slot = TransactionSlot::begun_by(move || {
        let _pause = pause;
        catch_panic(|| database.begin(read_only))
    });
    context.objects.insert(handle, Object::Transaction(slot));
    Ok(Outcome::Answered)
}

#[cold]
fn defer(context: Context, header: Header, mode: u8, object: Option<Object>, body: Vec<u8>) -> Result<()> {
    let mut slot = match &object {
        Some(Object::Transaction(slot)) => Some(slot.clone()),
        _ => None,
    };
    if mode == UNANSWERED && header.kind == kind::BEGIN {
        // Its handle is used at once, by requests that must wait their turn behind this one.
        let reserved = Arc::new(TransactionSlot::reserved(slot.as_deref()));
        context.objects.insert(field(Reader(&body).u32())?, Object::Transaction(reserved.clone()));
        slot = Some(reserved);
    }
    let queue = slot.as_deref().map(TransactionSlot::queue);
    let job = Box::new(move || {
        let mut out = Vec::new();
        let result = catch_panic(|| request::run(&context, header, object, Reader(&body), &mut out));
        match (&result, slot) {
            (Ok(Outcome::Pending), _) => return true,
            (Err(error), Some(slot)) if mode == UNANSWERED => slot.fail(error.clone()),
            _ if mode == UNANSWERED => {}
            _ => {
                context.replies.post(header.reply_id, result.as_ref().map(|_| &out[..]));
                context.replies.wake();
            }
        }
        // Later requests must not overtake a write that JavaScript is about to amend.
        mode == UNANSWERED || !matches!(result, Err(Error::Stale(_)))
    });
    match queue {
        Some(queue) if mode == AMENDING => queue.resume(job),
        Some(queue) => queue.push(job),
        None => blocking::unblock(job).detach(),
    }
    Ok(())
}
