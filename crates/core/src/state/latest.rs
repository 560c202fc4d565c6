//! The one state that serves every read until the engine's revision moves.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};

use crate::state::snapshot::State;

/// A state and its revision.
type Labelled = (u64, Arc<State>);

#[derive(Default)]
pub struct Latest(ArcSwapOption<Labelled>);

/// Keeps the state that was cached when it was made, if there was one.
pub struct Held(Guard<Option<Arc<Labelled>>>);

impl Latest {
    #[inline]
    pub fn hold(&self) -> Held {
        Held(self.0.load())
    }

    pub fn set(&self, revision: u64, state: Arc<State>) {
        self.0.store(Some(Arc::new((revision, state))));
    }

    /// Lets go of the state, so that it holds no space while nobody reads.
    pub fn release(&self) {
        if self.0.load().is_some() {
            self.0.store(None);
        }
    }
}

impl Held {
    /// The state, if it is that of `revision`.
    #[inline]
    pub fn at(&self, revision: u64) -> Option<&Arc<State>> {
        self.0.as_deref().filter(|(label, _)| *label == revision).map(|(_, state)| state)
    }
}
