//! How the writer and the watchers answer a request, on whichever thread it came from.

use std::sync::Arc;

use crate::Result;

/// Where the writer's answers go. It is called on the writer's thread, and must not block.
pub trait ReplySink: Send + Sync {
    /// Takes the answer to request `id`: the sum of what its ops yielded.
    fn deliver(&self, id: u32, answer: Result<f64>);

    /// Returns the ops of request `id`, none of which was applied, to be encoded again for the
    /// indexes that the store has now. The handle's later writes come back too, until it resumes.
    fn hand_back(&self, id: u32, ops: &[u8]);

    /// Called after a run of answers, so that a whole group costs one wake-up.
    fn wake(&self);
}

/// Where to send the answer to one request.
pub struct Reply {
    /// Who gets it.
    pub sink: Arc<dyn ReplySink>,
    /// What the sink knows the request by.
    pub id: u32,
}
