//! A changing set of key ranges that finds those which hold a key, in time that follows their number.
//!
//! It is a treap ordered by start, in which each node knows the greatest end below it.

use std::cmp::Ordering;
use std::sync::Arc;

use cairnkv_engine::Span;
use xxhash_rust::xxh3::xxh3_64;

/// Each range has an id of its own.
#[derive(Default)]
pub struct Intervals(Tree);

type Tree = Option<Box<Node>>;

struct Node {
    id: u64,
    start: Box<[u8]>,
    end: Arc<[u8]>,
    greatest_end: Arc<[u8]>,
    /// No child has a greater one. Being a hash, it keeps the tree shallow in any order of insertion.
    priority: u64,
    left: Tree,
    right: Tree,
}

impl Intervals {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn insert(&mut self, span: Span<'_>, id: u64) {
        let (start, end) = (span.start.into(), Arc::<[u8]>::from(span.end));
        let priority = xxh3_64(&id.to_le_bytes());
        let node = Node { id, start, greatest_end: end.clone(), end, priority, left: None, right: None };
        let (before, _, after) = split(self.0.take(), (span.start, id));
        self.0 = join(join(before, Some(Box::new(node))), after);
    }

    pub fn remove(&mut self, start: &[u8], id: u64) {
        let (before, _, after) = split(self.0.take(), (start, id));
        self.0 = join(before, after);
    }

    /// Visits the ranges that hold `key`, or without a key all of them. Returns how many nodes it looked at.
    pub fn find(&self, key: Option<&[u8]>, visit: &mut impl FnMut(u64)) -> usize {
        find(&self.0, key, visit)
    }
}

fn find(tree: &Tree, key: Option<&[u8]>, visit: &mut impl FnMut(u64)) -> usize {
    let Some(node) = tree else { return 0 };
    if key.is_some_and(|key| *node.greatest_end <= *key) {
        return 1;
    }
    let looked_at = 1 + find(&node.left, key, visit);
    if key.is_some_and(|key| *key < *node.start) {
        return looked_at;
    }
    if key.is_none_or(|key| *key < *node.end) {
        visit(node.id);
    }
    looked_at + find(&node.right, key, visit)
}

/// The nodes before `at`, the one at it, and those after it.
fn split(tree: Tree, at: (&[u8], u64)) -> (Tree, Tree, Tree) {
    let Some(mut node) = tree else { return (None, None, None) };
    match (&*node.start, node.id).cmp(&at) {
        Ordering::Equal => {
            let (before, after) = (node.left.take(), node.right.take());
            (before, Some(node), after)
        }
        Ordering::Less => {
            let (before, found, after) = split(node.right.take(), at);
            node.right = before;
            (refreshed(node), found, after)
        }
        Ordering::Greater => {
            let (before, found, after) = split(node.left.take(), at);
            node.left = after;
            (before, found, refreshed(node))
        }
    }
}

/// Every node of `before` must come before every node of `after`.
fn join(before: Tree, after: Tree) -> Tree {
    match (before, after) {
        (Some(mut before), Some(after)) if before.priority >= after.priority => {
            before.right = join(before.right.take(), Some(after));
            refreshed(before)
        }
        (Some(before), Some(mut after)) => {
            after.left = join(Some(before), after.left.take());
            refreshed(after)
        }
        (before, after) => before.or(after),
    }
}

fn refreshed(mut node: Box<Node>) -> Tree {
    let ends = [&node.left, &node.right].into_iter().flatten().map(|child| &child.greatest_end);
    node.greatest_end = ends.fold(&node.end, Ord::max).clone();
    Some(node)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_what_a_search_of_every_range_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut intervals, mut model) = (Intervals::default(), Vec::new());
        for id in 0..3000 {
            let (start, end) = ([random.u8(..)], [random.u8(..)]);
            intervals.insert(Span { start: &start, end: &end }, id);
            model.push((id, start, end));
            if random.u8(..3) == 0 {
                let (id, start, _) = model.remove(random.usize(..model.len()));
                intervals.remove(&start, id);
            }
            let (key, mut found) = ([random.u8(..)], Vec::new());
            intervals.find(Some(&key), &mut |id| found.push(id));
            found.sort_unstable();
            let holding = model.iter().filter(|(_, start, end)| (*start..*end).contains(&key));
            assert_eq!(found, holding.map(|(id, ..)| *id).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_key_is_compared_with_few_of_the_ranges_that_do_not_hold_it() {
        let mut intervals = Intervals::default();
        intervals.insert(Span { start: &[], end: &[0xff] }, u64::MAX);
        for id in 0..20_000_u64 {
            intervals.insert(Span { start: &(2 * id).to_be_bytes(), end: &(2 * id + 1).to_be_bytes() }, id);
        }
        for key in 0..40_000_u64 {
            assert!(intervals.find(Some(&key.to_be_bytes()), &mut |_| {}) < 120);
        }
    }
}
