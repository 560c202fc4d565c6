//! An insert-only B+ tree from bytes to values, laid out so that a search waits for memory about once.
//!
//! Nodes hold the first 16 bytes of each key and are prefetched whole. The rest of a key is read
//! only to break a tie. A search borrows its key, so it allocates nothing.

use std::cmp::Ordering;

use crate::wal::shared_slice::SharedSlice;
use crate::{Direction, Span, prefetch, prefetch_span};

const SLOTS: usize = 32;
const NO_NODE: u32 = u32::MAX;

/// Sorts as the key does, except that different keys may tie.
pub(super) type KeyPrefix = u128;

#[inline]
pub(super) fn prefix_of(key: &[u8]) -> KeyPrefix {
    KeyPrefix::from_be_bytes(key.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..key.len()].copy_from_slice(key);
        padded
    }))
}

#[derive(Clone, Copy)]
struct Slot {
    prefix: KeyPrefix,
    entry: u32,
    child: u32,
}

/// A slot of a branch holds the least key of its child. The key in its first slot is never compared.
#[derive(Clone)]
#[repr(C)]
struct Node {
    len: usize,
    previous: u32,
    next: u32,
    prefixes: [KeyPrefix; SLOTS],
    entries: [u32; SLOTS],
    /// Last, since a leaf has no use for them.
    children: [u32; SLOTS],
}

impl Node {
    const EMPTY: Self = Self {
        len: 0,
        previous: NO_NODE,
        next: NO_NODE,
        prefixes: [0; SLOTS],
        entries: [0; SLOTS],
        children: [NO_NODE; SLOTS],
    };

    fn slot(&self, at: usize) -> Slot {
        Slot { prefix: self.prefixes[at], entry: self.entries[at], child: self.children[at] }
    }

    fn insert(&mut self, at: usize, slot: Slot) {
        self.prefixes.copy_within(at..self.len, at + 1);
        self.entries.copy_within(at..self.len, at + 1);
        (self.prefixes[at], self.entries[at]) = (slot.prefix, slot.entry);
        if slot.child != NO_NODE {
            self.children.copy_within(at..self.len, at + 1);
            self.children[at] = slot.child;
        }
        self.len += 1;
    }
}

pub(super) struct SortedMap<V> {
    /// In order of arrival.
    entries: Vec<(SharedSlice, V)>,
    /// The first is the leftmost leaf.
    nodes: Vec<Node>,
    root: u32,
    branch_levels: usize,
}

impl<V> SortedMap<V> {
    pub fn new() -> Self {
        Self { entries: Vec::new(), nodes: vec![Node::EMPTY], root: 0, branch_levels: 0 }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    fn compare(&self, node: &Node, at: usize, prefix: KeyPrefix, key: &[u8]) -> Ordering {
        node.prefixes[at].cmp(&prefix).then_with(|| self.entries[node.entries[at] as usize].0[..].cmp(key))
    }

    /// The slot from `first` on that holds `key`, or else the one where it belongs.
    #[inline]
    fn search(&self, node: u32, first: usize, prefix: KeyPrefix, key: &[u8]) -> Result<usize, usize> {
        let node = &self.nodes[node as usize];
        prefetch_span(std::ptr::from_ref(node), size_of::<Node>());
        let mut low = first + node.prefixes[first..node.len].partition_point(|other| *other < prefix);
        let mut high =
            low + node.prefixes[low..node.len].iter().take_while(|other| **other == prefix).count();
        while low < high {
            let middle = low.midpoint(high);
            match self.compare(node, middle, prefix, key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The slot of `branch` under which `key` belongs, and its child.
    fn descend(&self, branch: u32, prefix: KeyPrefix, key: &[u8]) -> (usize, u32) {
        let at = self.search(branch, 1, prefix, key).unwrap_or_else(|above| above - 1);
        (at, self.nodes[branch as usize].children[at])
    }

    fn leaf_of(&self, prefix: KeyPrefix, key: &[u8]) -> u32 {
        (0..self.branch_levels).fold(self.root, |branch, _| self.descend(branch, prefix, key).1)
    }

    fn locate(&self, key: &[u8]) -> (&Node, Result<usize, usize>) {
        let prefix = prefix_of(key);
        let leaf = self.leaf_of(prefix, key);
        (&self.nodes[leaf as usize], self.search(leaf, 0, prefix, key))
    }

    /// Prefetches the leaf of `key`.
    pub fn prefetch(&self, key: &[u8]) {
        let leaf = &self.nodes[self.leaf_of(prefix_of(key), key) as usize];
        prefetch_span(std::ptr::from_ref(leaf), std::mem::offset_of!(Node, children));
    }

    pub fn get(&self, key: &[u8]) -> Option<&V> {
        let (leaf, at) = self.locate(key);
        Some(&self.entries[leaf.entries[at.ok()?] as usize].1)
    }

    /// Adds `key`, or lets `merge` combine the value that it has with the new one.
    pub fn insert(&mut self, key: SharedSlice, value: V, merge: impl FnOnce(&mut V, V)) {
        match self.insert_below(self.root, self.branch_levels, prefix_of(&key), &key) {
            Err(entry) => merge(&mut self.entries[entry as usize].1, value),
            Ok(sibling) => {
                self.entries.push((key, value));
                if let Some(sibling) = sibling {
                    let mut root = Node::EMPTY;
                    root.insert(0, Slot { child: self.root, ..sibling });
                    root.insert(1, sibling);
                    self.root = self.nodes.len() as u32;
                    self.nodes.push(root);
                    self.branch_levels += 1;
                }
            }
        }
    }

    /// Gives the next entry a slot, and returns the sibling of `node` if it split. Fails with the
    /// entry that has `key` already.
    fn insert_below(
        &mut self,
        node: u32,
        levels: usize,
        prefix: KeyPrefix,
        key: &[u8],
    ) -> Result<Option<Slot>, u32> {
        if levels > 0 {
            let (at, child) = self.descend(node, prefix, key);
            let sibling = self.insert_below(child, levels - 1, prefix, key)?;
            return Ok(sibling.and_then(|sibling| self.place(node, at + 1, sibling)));
        }
        match self.search(node, 0, prefix, key) {
            Ok(at) => Err(self.nodes[node as usize].entries[at]),
            Err(at) => Ok(self.place(node, at, Slot { prefix, entry: self.len() as u32, child: NO_NODE })),
        }
    }

    /// Splits `node` if `slot` fills it, and then returns the slot that its parent needs.
    fn place(&mut self, node: u32, at: usize, slot: Slot) -> Option<Slot> {
        let sibling = self.nodes.len() as u32;
        let left = &mut self.nodes[node as usize];
        left.insert(at, slot);
        if left.len < SLOTS {
            return None;
        }
        let mut right = Node { previous: node, next: left.next, ..Node::EMPTY };
        (SLOTS / 2..SLOTS).for_each(|at| right.insert(right.len, left.slot(at)));
        (left.len, left.next) = (SLOTS / 2, sibling);
        if let Some(after) = self.nodes.get_mut(right.next as usize) {
            after.previous = sibling;
        }
        let least = Slot { child: sibling, ..right.slot(0) };
        self.nodes.push(right);
        Some(least)
    }

    /// Every entry, least key first.
    pub fn iter(&self) -> impl Iterator<Item = &(SharedSlice, V)> {
        std::iter::successors(self.nodes.first(), |leaf| self.nodes.get(leaf.next as usize)).flat_map(
            |leaf| {
                let entries = leaf.entries[..leaf.len].iter().map(|&entry| &self.entries[entry as usize]);
                entries.clone().for_each(|entry| prefetch(entry));
                entries
            },
        )
    }

    pub fn range(&self, span: Span<'_>, direction: Direction) -> impl Iterator<Item = &(SharedSlice, V)> {
        let (from, to) = match direction {
            Direction::Forward => (span.start, span.end),
            Direction::Reverse => (span.end, span.start),
        };
        let to_head = prefix_of(to);
        // The walk stands just before slot `gap`.
        let (mut leaf, Ok(mut gap) | Err(mut gap)) = self.locate(from);
        std::iter::from_fn(move || {
            let at = if direction == Direction::Forward {
                if gap == leaf.len {
                    (leaf, gap) = (self.nodes.get(leaf.next as usize)?, 0);
                }
                gap += 1;
                gap - 1
            } else {
                if gap == 0 {
                    leaf = self.nodes.get(leaf.previous as usize)?;
                    gap = leaf.len;
                }
                gap -= 1;
                gap
            };
            let is_inside = self.compare(leaf, at, to_head, to).is_lt() == (direction == Direction::Forward);
            is_inside.then(|| &self.entries[leaf.entries[at] as usize])
        })
        .fuse()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::Bytes;

    fn plain((key, step): &(SharedSlice, u32)) -> (&[u8], &u32) {
        (key, step)
    }

    #[test]
    fn it_agrees_with_the_standard_map_through_several_levels() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut key = || -> Bytes {
            let mut key = vec![0; [0, 12, 20][random.usize(..3)]];
            key.extend((0..random.usize(1..9)).map(|_| [0, 1, 7, 0xff][random.usize(..4)]));
            key.into()
        };
        let (mut map, mut model) = (SortedMap::new(), BTreeMap::<Bytes, u32>::new());
        for step in 0..60_000 {
            let (start, end, added) = (key(), key(), key());
            assert_eq!(map.get(&start), model.get(&start));
            if start < end {
                let span = Span { start: &start, end: &end };
                let walk = |direction| map.range(span, direction).map(plain).take(40);
                let expected = model.range(start.clone()..end.clone()).map(|(key, step)| (&**key, step));
                assert!(walk(Direction::Forward).eq(expected.clone().take(40)));
                assert!(walk(Direction::Reverse).eq(expected.rev().take(40)));
            }
            map.insert(added.clone().into(), step, |old, new| *old = new);
            model.insert(added, step);
        }
        assert!(map.branch_levels >= 3);
        assert!(map.iter().map(plain).eq(model.iter().map(|(key, step)| (&**key, step))));
    }
}
