//! The thread that reads other processes' commits as they come, so that a read has little left to catch up
//! with, and that lets go of the tree when another process compacts it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Shared;
use super::follow::Until;
use crate::wal::header::Event;
use crate::wal::peers::{POLL, WARNING_INTERVAL};
use crate::wal::state::TreeView;

/// The pause after each step. Commits that come meanwhile are read together, and wake nobody.
const PAUSE: Duration = Duration::from_millis(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);
/// A process that is killed between a commit and its signal wakes nobody. So a writer also signals before a
/// commit that follows a pause, and the thread looks once more this long after the last signal.
const LAST_LOOK: Duration = WARNING_INTERVAL.saturating_mul(4);

/// Runs until the engine is closed. Reads meet and report whatever fails here.
pub(in crate::wal) fn run(shared: &Shared) {
    let mut tree_version = shared.header().tree_version().load(SeqCst);
    let mut last_signal = (shared.header().count(Event::Changed), Instant::now());
    loop {
        let header = shared.header();
        let seen = header.count(Event::Changed);
        if seen != last_signal.0 {
            last_signal = (seen, Instant::now());
        }
        let is_quiet = last_signal.1.elapsed() >= LAST_LOOK;
        if shared.check_open().is_err() {
            return;
        }
        if shared.peers.is_compacting() {
            release_tree(shared);
            std::thread::sleep(POLL);
            continue;
        }
        let has_followed = catch_unwind(AssertUnwindSafe(|| follow(shared))).unwrap_or(false);
        if std::mem::replace(&mut tree_version, header.tree_version().load(SeqCst)) != tree_version {
            shared.work.raise();
        }
        if has_followed {
            std::thread::sleep(PAUSE);
            let is_unsynced = || header.tail().end.sequence > header.durable();
            let may_rest = is_quiet && !is_unsynced() && shared.peers.signals_reach(header);
            header.wait(Event::Changed, seen, if may_rest { Duration::MAX } else { LAST_LOOK });
            // Its writer may have died before the sync.
            if header.count(Event::Changed) == seen && is_unsynced() {
                shared.work.raise();
            }
        } else {
            header.wait(Event::Changed, header.count(Event::Changed), PAUSE_AFTER_FAILURE);
        }
    }
}

fn follow(shared: &Shared) -> bool {
    let is_released = matches!(shared.state.lock().tree, TreeView::Released(_));
    if is_released && let Ok((tree, progress)) = shared.pin_latest_tree() {
        shared.publish_tree(tree, progress);
    }
    let outcome = shared.follow(Until::Visible);
    shared.insert_entries();
    outcome.is_ok()
}

fn release_tree(shared: &Shared) {
    if matches!(shared.state.lock().tree, TreeView::Ready(_)) {
        shared.publish(|state| {
            if let TreeView::Ready(tree) = &state.tree {
                state.tree = TreeView::Released(Arc::downgrade(tree));
            }
        });
    }
    // Each time, since a read that was under way may have cached its snapshot since.
    shared.observer.get().into_iter().for_each(|observer| observer.changed());
}
