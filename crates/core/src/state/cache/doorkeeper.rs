//! Remembers which rows were missed lately, so that a full cache admits only those that recur.

/// One tag for each slot, which the next row of that slot replaces. It takes no memory until it is asked.
pub struct Doorkeeper {
    tags: Vec<u16>,
    slots: usize,
}

impl Doorkeeper {
    pub fn new(slots: usize) -> Self {
        Self { tags: Vec::new(), slots: slots.next_power_of_two() }
    }

    /// Notes a row's hash, and returns whether it was noted lately.
    #[inline]
    pub fn note(&mut self, hash: u32) -> bool {
        if self.tags.is_empty() {
            self.tags = vec![0; self.slots];
        }
        let tag = (hash >> 16) as u16 | 1;
        std::mem::replace(&mut self.tags[hash as usize & (self.slots - 1)], tag) == tag
    }
}
