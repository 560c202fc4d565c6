//! Checks whole commits, reading every page from the file.

use std::sync::Arc;

use super::header::{Commit, Header, damaged_header};
use super::page::{Node, Pointer, Widths};
use super::pages::Pages;
use super::tables::Tables;
use crate::disk::File;
use crate::{Error, Result};

/// A longer list would tell nobody more.
const MAX_FAULTS: usize = 100;

/// Describes the damaged pages in the tree of definitions at `root`, and in all its tables.
pub(super) fn faults_below(file: &Arc<dyn File>, root: Option<Pointer>) -> Result<Vec<String>> {
    let pages = Pages::unmapped(file.clone(), 0);
    let mut pending: Vec<(Pointer, Widths)> = match Tables::read(&pages, root) {
        Ok(tables) => {
            tables.by_name.iter().filter_map(|(_, table)| Some((table.root?, table.widths))).collect()
        }
        Err(Error::Corrupted(fault)) => return Ok(vec![fault]),
        Err(error) => return Err(error),
    };
    let mut faults = Vec::new();
    while let Some((pointer, widths)) = pending.pop().filter(|_| faults.len() < MAX_FAULTS) {
        let checked = pages.get(pointer, widths).and_then(|page| {
            let node = Node::parse(&page, widths).ok_or_else(|| pointer.damaged())?;
            for at in (0..=node.count).rev().take_while(|_| !node.is_leaf) {
                pending.push((node.child(at).ok_or_else(|| pointer.damaged())?, widths));
            }
            Ok(())
        });
        match checked {
            Err(Error::Corrupted(fault)) => faults.push(fault),
            outcome => outcome?,
        }
    }
    Ok(faults)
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
