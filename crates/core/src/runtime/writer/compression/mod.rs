//! The slow parts of compression: training dictionaries, and rewriting records for a compaction.
//! They run beside the writer, which gets only short commits from them.

mod samples;

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use cairnkv_engine::Durability;

use super::batch::{OpenWrite, commit_one};
use super::lock_wait;
use crate::format::catalog::Store;
use crate::format::compression::{Dictionary, Encoder, Prepared};
use crate::format::ids::StoreId;
use crate::read::view::View;
use crate::runtime::commit::Deadline;
use crate::runtime::inner::DatabaseInner;
use crate::write::edit::{Editor, Rewrite};
use crate::{Error, Result, catch_panic};

/// One sample in this many is kept from training, to judge the dictionary by.
const HELD_OUT: usize = 8;
/// A dictionary replaces another only if values shrink by this much more.
const MIN_GAIN: f64 = 0.03;
/// A store must grow by one of these factors before the next training, so it only ever has a few dictionaries.
const GROWTH_AFTER_GAIN: u64 = 2;
const GROWTH_AFTER_NO_GAIN: u64 = 4;
/// A dictionary takes at most this fraction of the store's values, or it would cost more than it saves.
const STORE_BYTES_PER_BYTE: f64 = 32.0;
/// A load outruns training, and would leave most of a small store without a dictionary. So such a store is
/// rewritten after each training. A large one waits for a compaction, since that is a lot of writing.
const SMALL_STORE_RECORDS: u64 = 50_000;
const SMALL_STORE_BYTES: f64 = (64 << 20) as f64;
const PAUSE_WHEN_LOCKED: Duration = Duration::from_millis(5);

/// To be called by the writer after each group.
#[inline]
pub fn train_if_wanted(db: &Arc<DatabaseInner>) {
    db.context.trainer.start_if_wanted(|| {
        let db = db.clone();
        move || {
            let (trainer, _turn) = (&db.context.trainer, db.context.trainer.turn());
            // Nobody waits for this work, and the next write will report whatever made it fail.
            let trained = catch_panic(|| {
                loop {
                    // The last round sees everything that was written before the database began to close.
                    let is_last = trainer.is_closing();
                    if !train_next(&db, Duration::ZERO)? || is_last {
                        return Ok(());
                    }
                }
            });
            if trained.is_err() {
                trainer.note_failure();
            }
            db.release_latest();
        }
    });
}

/// Trains the stores that are due, and stores every record as a put would now. The caller holds the trainer's turn.
pub fn rewrite_all(db: &DatabaseInner, lock_timeout: Duration) -> Result<()> {
    // On the writer, so that it shows the commits that were queued before it.
    let catalog = || on_writer(db, lock_timeout, |db| Ok(db.latest_for_writer()?.catalog.clone()));
    if catalog()?.sorted().iter().all(|store| store.compression.is_unused()) {
        return Ok(());
    }
    while train_next(db, lock_timeout)? {}
    catalog()?.sorted().into_iter().try_for_each(|store| rewrite(db, store, lock_timeout))
}

fn rewrite(db: &DatabaseInner, store: &Arc<Store>, lock_timeout: Duration) -> Result<()> {
    let mut next = (store.compression.changed != 0).then(Rewrite::default);
    while let Some(step) = next {
        let store = store.clone();
        next = commit(db, lock_timeout, move |editor| editor.rewrite(&store, &step))?;
    }
    Ok(())
}

/// Returns whether a store was due.
fn train_next(db: &DatabaseInner, lock_timeout: Duration) -> Result<bool> {
    let Some((store, records)) = read(db, first_due)? else { return Ok(false) };
    let (trained, value_bytes) = match train(db, &store, records) {
        // `verify` reports damage. Here it would only keep every other store from its turn.
        Err(error) if error.is_corruption() || matches!(error, Error::StoreGone(_)) => (None, f64::INFINITY),
        trained => trained?,
    };
    let next =
        records.saturating_mul(if trained.is_some() { GROWTH_AFTER_GAIN } else { GROWTH_AFTER_NO_GAIN });
    let saved =
        commit(db, lock_timeout, move |editor| editor.finish_training(&store, trained.as_ref(), next))?;
    if let Some(store) = saved.filter(|_| records <= SMALL_STORE_RECORDS && value_bytes <= SMALL_STORE_BYTES)
    {
        rewrite(db, &store, lock_timeout)?;
    }
    Ok(true)
}

fn first_due(view: &View<'_>) -> Result<Option<(Arc<Store>, u64)>> {
    for store in view.stores().into_iter().filter(|store| store.compression.on) {
        match view.space_stats(store.space) {
            Ok(stats) if store.compression.is_due_for_training(stats.records) => {
                return Ok(Some((store.clone(), stats.records)));
            }
            Err(error) if !error.is_corruption() => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}

/// A new dictionary, if it is better than what the store has and will save more than its own size.
/// It comes with an estimate of the bytes in all of the store's values.
fn train(db: &DatabaseInner, store: &Store, records: u64) -> Result<(Option<Dictionary>, f64)> {
    let (samples, mean_length) = samples::gather(db, store.id, records)?;
    let value_bytes = mean_length * records as f64;
    let taught = samples.iter().enumerate().filter(|(at, _)| at % HELD_OUT != 0);
    let most_bytes = (value_bytes / STORE_BYTES_PER_BYTE) as usize;
    let Some(new) = Prepared::train(taught.map(|(_, sample)| &sample[..]), most_bytes) else {
        return Ok((None, value_bytes));
    };
    let old = old_content(db, store.id)?.and_then(Prepared::new);
    let (mut encoder, held_out) = (Encoder::default(), samples.iter().step_by(HELD_OUT));
    let mut mean_bytes = |dictionary: Option<&Prepared>| {
        let stored = |value: &Vec<u8>| {
            encoder.compress(value, dictionary.map(|of| (1, of))).map_or(value.len(), |bytes| bytes.len())
        };
        held_out.clone().map(stored).sum::<usize>() as f64 / held_out.len() as f64
    };
    let (before, after, bytes) = (mean_bytes(old.as_ref()), mean_bytes(Some(&new)), new.content().len());
    let records_served = records as f64 * GROWTH_AFTER_GAIN as f64;
    if before - after < (before * MIN_GAIN).max(bytes as f64 / records_served) {
        return Ok((None, value_bytes));
    }
    let mut dictionary =
        Dictionary { number: 0, hash: new.hash(), bytes: bytes as u32, slot: Arc::new(new.into()) };
    db.context.dictionaries.compression.share(&mut dictionary);
    Ok((Some(dictionary), value_bytes))
}

/// A copy of the store's current dictionary, unless it has none or that is damaged.
fn old_content(db: &DatabaseInner, id: StoreId) -> Result<Option<Vec<u8>>> {
    read(db, |view| {
        let store = view.store(id)?;
        match store.compression.current().map(|current| view.prepared(store, current)).transpose() {
            Err(error) if error.is_corruption() => Ok(None),
            prepared => Ok(prepared?.map(|prepared| prepared.content().to_vec())),
        }
    })
}

fn read<T>(db: &DatabaseInner, work: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
    work(&View::of(&db.context, &db.latest()?))
}

fn commit<T: Send + 'static>(
    db: &DatabaseInner,
    lock_timeout: Duration,
    edit: impl Fn(&mut Editor<'_>) -> Result<T> + Send + Sync + 'static,
) -> Result<T> {
    on_writer(db, lock_timeout, move |db| {
        let outcome = commit_one(|| OpenWrite::begin(db, lock_wait::SLICE), Durability::Relaxed, &edit);
        db.engine.after_commit();
        outcome
    })
}

/// Has the writer run `work`, and tries again for `lock_timeout` while another process is in the way.
fn on_writer<T: Send + 'static>(
    db: &DatabaseInner,
    lock_timeout: Duration,
    work: impl Fn(&DatabaseInner) -> Result<T> + Send + Sync + 'static,
) -> Result<T> {
    let (deadline, work) = (Deadline::after(lock_timeout), Arc::new(work));
    loop {
        let ((sender, receiver), work) = (mpsc::channel(), work.clone());
        db.queue.task(deadline, move |db| drop(sender.send(catch_panic(|| work(db?)))))?;
        match receiver.recv().unwrap_or(Err(Error::CLOSED)) {
            Err(error) if error.is_locked() && !deadline.has_passed(Instant::now()) => {
                std::thread::sleep(PAUSE_WHEN_LOCKED)
            }
            outcome => return outcome.map_err(Error::of_own_snapshot),
        }
    }
}
