//! Gets and scans in the table of rows.

use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::{Bound, Range};

use super::page::{MAX_DEPTH, Node, Pointer, Widths};
use super::pages::{Page, Pages};
use crate::{Direction, Result, Visitor, prefetch_span};

/// How many searches a prefetch interleaves. A processor waits for about this many cache lines at once.
const PREFETCH_GROUP: usize = 8;
/// The processor fetches the rest of a longer value by itself.
const VALUE_PREFETCH_BYTES: usize = 256;
/// A leaf keeps its values together, so the next rows' lie within this distance.
const SCAN_PREFETCH_BYTES: usize = 512;

#[inline]
fn prefetch_value(value: &[u8]) {
    prefetch_span(value.as_ptr(), (value.len() + 63).min(VALUE_PREFETCH_BYTES));
}

#[inline]
fn enter(pages: &Pages, pointer: Pointer, depth: usize) -> Result<Page<'_>> {
    pages.map.iter().for_each(|map| map.prefetch_leaf(pointer, depth));
    pages.get(pointer, Widths::VARIABLE)
}

#[inline]
fn parse<'a>(pages: &Pages, page: &'a [u8], depth: usize) -> Option<Node<'a>> {
    let node = Node::parse(page, Widths::VARIABLE)?;
    match &pages.map {
        Some(map) if node.is_leaf => map.note_leaf_depth(depth),
        // The top of the tree stays in the processor's cache.
        _ if depth > 1 => node.prefetch_keys(),
        _ => {}
    }
    Some(node)
}

#[inline]
pub(super) fn get(pages: &Pages, root: Pointer, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
    let mut pointer = root;
    for depth in 0..MAX_DEPTH {
        let page = enter(pages, pointer, depth)?;
        let Some(node) = parse(pages, &page, depth) else { break };
        let Some((at, is_equal)) = node.search(key) else { break };
        if node.is_leaf {
            if is_equal {
                let Some(value) = node.value(at) else { break };
                prefetch_value(value);
                found(value);
            }
            return Ok(());
        }
        let Some(child) = node.child(at) else { break };
        pointer = child;
    }
    Err(pointer.damaged())
}

/// Walks towards several keys a level at a time, so that their waits for memory overlap. It reads only pages
/// that are mapped and checked.
pub(super) fn prefetch(pages: &Pages, root: Pointer, keys: &[&[u8]]) {
    let Some(map) = &pages.map else { return };
    for keys in keys.chunks(PREFETCH_GROUP) {
        let mut level = [map.get_prefetching(root); PREFETCH_GROUP];
        let level = &mut level[..keys.len()];
        for _ in 0..MAX_DEPTH {
            let nodes = level.iter().flatten().filter_map(|page| Node::parse(page, Widths::VARIABLE));
            if nodes.inspect(Node::prefetch_keys).count() == 0 {
                break;
            }
            for (page, key) in level.iter_mut().zip(keys) {
                *page = page.and_then(|page| {
                    let node = Node::parse(page, Widths::VARIABLE)?;
                    let (at, is_equal) = node.search(key)?;
                    if !node.is_leaf {
                        return map.get_prefetching(node.child(at)?);
                    }
                    node.value(at).filter(|_| is_equal).inspect(|value| prefetch_value(value));
                    None
                });
            }
        }
    }
}

/// The keys that a scan visits: from `start`, and below `end`.
#[derive(Clone, Copy)]
pub(super) struct Bounds<'a> {
    pub start: Bound<&'a [u8]>,
    pub end: Option<&'a [u8]>,
}

impl Bounds<'_> {
    /// The rows of a leaf, or the children of a branch, that the bounds reach.
    fn select(&self, node: &Node<'_>) -> Option<Range<usize>> {
        let first = match self.start {
            Bound::Included(start) => node.search(start)?.0,
            Bound::Excluded(start) => node.search(start).map(|(at, is_equal)| at + usize::from(is_equal))?,
            Bound::Unbounded => 0,
        };
        let end = self.end.map_or(Some(node.count), |end| Some(node.search(end)?.0))?;
        Some(first..end + usize::from(!node.is_leaf))
    }
}

pub(super) struct Scan<'a, 'v> {
    pub pages: &'a Pages,
    pub direction: Direction,
    pub visit: &'a mut Visitor<'v>,
}

impl Scan<'_, '_> {
    /// Visits the rows below `pointer`. It also breaks once the map is lost.
    pub fn run(&mut self, pointer: Pointer, bounds: Bounds<'_>, depth: usize) -> Result<ControlFlow<()>> {
        let damaged = || pointer.damaged();
        let page = enter(self.pages, pointer, depth)?;
        let node = parse(self.pages, &page, depth).filter(|_| depth < MAX_DEPTH).ok_or_else(damaged)?;
        let selected = bounds.select(&node).ok_or_else(damaged)?;
        if node.is_leaf {
            return self.visit_rows(&node, selected).ok_or_else(damaged);
        }
        let mut left = selected.clone();
        while let Some(at) = self.next(&mut left) {
            // Even a short scan mostly goes on into the next leaf.
            if let Some(map) = self.pages.map.as_ref().filter(|map| map.is_leaf_depth(depth + 1))
                && let Some(after) = self.next(&mut left.clone()).and_then(|after| node.child(after))
            {
                map.get_prefetching(after);
            }
            // Only the outermost children can hold keys beyond the bounds.
            let bounds = Bounds {
                start: if at == selected.start { bounds.start } else { Bound::Unbounded },
                end: bounds.end.filter(|_| at + 1 == selected.end),
            };
            if self.run(node.child(at).ok_or_else(damaged)?, bounds, depth + 1)?.is_break() {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }

    #[inline]
    fn next(&self, left: &mut Range<usize>) -> Option<usize> {
        match self.direction {
            Direction::Forward => left.next(),
            Direction::Reverse => left.next_back(),
        }
    }

    fn visit_rows(&mut self, leaf: &Node<'_>, mut left: Range<usize>) -> Option<ControlFlow<()>> {
        while let Some(at) = self.next(&mut left) {
            let (key, value) = (leaf.key(at)?, leaf.value(at)?);
            let next_values = match self.direction {
                Direction::Forward => value.as_ptr(),
                Direction::Reverse => value.as_ptr_range().end.wrapping_sub(SCAN_PREFETCH_BYTES),
            };
            prefetch_span(next_values, SCAN_PREFETCH_BYTES);
            if self.pages.is_map_lost() || (self.visit)(key, value).is_break() {
                return Some(Break(()));
            }
        }
        Some(Continue(()))
    }
}
