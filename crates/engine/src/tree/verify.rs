//! Checks whole commits, reading every page from the file.

use std::sync::Arc;

use super::header::{Commit, Header, damaged_header};
use super::page::{Node, Pointer, array_at, u64_at};
use super::pages::Pages;
use super::tables::{Table, Tables};
use crate::disk::File;
use crate::{Error, Result};

/// A longer list would tell nobody more.
const MAX_FAULTS: usize = 100;
/// redb's lists of the pages that wait to be reused. A value is a `u16` count and that many page numbers.
const FREED_TABLES: [&[u8]; 2] = [b"data_pages_unreachable", b"system_pages_unreachable"];

/// Describes the damaged pages in the tree of definitions at `root`, and in all its tables.
pub(super) fn faults_below(file: &Arc<dyn File>, root: Option<Pointer>) -> Result<Vec<String>> {
    let (pages, size) = (Pages::unmapped(file.clone(), 0), file.size()?);
    let tables = match Tables::read(&pages, root) {
        Err(Error::Corrupted(fault)) => return Ok(vec![fault]),
        tables => tables?,
    };
    let mut faults = Vec::new();
    for (name, Table { root, widths, .. }) in tables.by_name {
        let mut pending = Vec::from_iter(root);
        while let Some(pointer) = pending.pop().filter(|_| faults.len() < MAX_FAULTS) {
            let checked = pages.get(pointer, widths).and_then(|page| {
                let node = Node::parse(&page, widths).ok_or_else(|| pointer.damaged())?;
                if !node.is_leaf {
                    pending.extend((0..=node.count).rev().filter_map(|at| node.child(at)));
                } else if FREED_TABLES.contains(&&name[..])
                    && end_of_freed_pages(&node).is_none_or(|end| end > size)
                {
                    return Err(Error::Corrupted(
                        "the tree is cut short, and lacks pages that are to be reused".into(),
                    ));
                }
                Ok(())
            });
            match checked {
                Err(Error::Corrupted(fault)) => faults.push(fault),
                outcome => outcome?,
            }
        }
    }
    faults.dedup();
    Ok(faults)
}

/// Readers never miss these pages, but redb cannot write to a file that has lost one.
fn end_of_freed_pages(leaf: &Node<'_>) -> Option<u64> {
    let mut end = 0;
    for list in (0..leaf.count).map(|at| leaf.value(at)) {
        for at in 0..usize::from(u16::from_le_bytes(array_at(list?, 0)?)) {
            let page = Pointer::new(u64_at(list?, 2 + 8 * at)?, 0)?;
            end = end.max(page.offset + page.bytes as u64);
        }
    }
    Some(end)
}

/// The commit that counts under a one-phase header: the newer of those that are whole.
///
/// Only a compaction by the first release made such commits, so both hold the same rows.
pub(super) fn newest_whole_commit(file: &Arc<dyn File>, header: &Header) -> Result<Commit> {
    let mut commits: Vec<_> = [header.secondary(), header.primary()].into_iter().flatten().collect();
    commits.sort_by_key(|commit| commit.id);
    let mut first_fault = None;
    for commit in commits.into_iter().rev() {
        let faults =
            [faults_below(file, commit.system_root)?, faults_below(file, commit.user_root)?].concat();
        let Some(fault) = faults.into_iter().next() else { return Ok(commit) };
        first_fault.get_or_insert(fault);
    }
    Err(first_fault.map_or_else(damaged_header, Error::Corrupted))
}
