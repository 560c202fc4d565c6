//! Checks each page that the writer's redb reads.
//!
//! redb trusts what it reads, so it would copy a damaged page and give the copy a fresh checksum, or follow a
//! damaged pointer. It names only an offset, so the page's checksum has to be found first. A page of rows is
//! found by searching the last commit for its first key, which needs no memory of the pages read before.

use std::collections::HashMap;
use std::sync::Arc;

use super::header::{Commit, damaged_header};
use super::page::{MAX_DEPTH, Node, Pointer, Widths, damaged_page};
use super::pages::Pages;
use super::tables::{ROWS, Tables};
use crate::disk::File;
use crate::{Result, checksum};

/// It holds branches only, and redb works in key order.
const CACHE_BYTES: usize = 1 << 20;

/// Where the pages of one commit are.
struct Directory {
    rows: Option<Pointer>,
    /// Every page outside the table of rows, by offset. They are few, and their keys are not in byte order.
    others: HashMap<u64, (Pointer, Widths)>,
}

pub(super) struct ReadCheck {
    pages: Pages,
    /// The commit that redb builds on.
    commit: Option<Commit>,
    directory: Option<Directory>,
    /// The hash of each page written since that commit, by offset. No parent holds their checksums yet.
    written: HashMap<u64, u64>,
}

impl ReadCheck {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self {
            pages: Pages::unmapped(file, CACHE_BYTES),
            commit: None,
            directory: None,
            written: HashMap::new(),
        }
    }

    pub fn set_commit(&mut self, commit: Option<Commit>) {
        if self.commit != commit {
            (self.commit, self.directory, self.written) = (commit, None, HashMap::new());
        }
    }

    pub fn note_write(&mut self, offset: u64, page: &[u8]) {
        self.written.insert(offset, checksum(page, 0));
    }

    pub fn check(&mut self, offset: u64, page: &[u8]) -> Result<()> {
        let is_sound = match self.written.get(&offset) {
            Some(hash) => *hash == checksum(page, 0),
            None => self
                .find(offset, page)?
                .is_some_and(|(pointer, widths)| pointer.check(page, widths).is_some()),
        };
        if is_sound { Ok(()) } else { Err(damaged_page(offset)) }
    }

    /// The pointer that leads to `offset`. A damaged page may not be found at all.
    fn find(&mut self, offset: u64, page: &[u8]) -> Result<Option<(Pointer, Widths)>> {
        let directory = match &mut self.directory {
            Some(directory) => directory,
            empty => empty.insert(Directory::read(&self.pages, self.commit.ok_or_else(damaged_header)?)?),
        };
        if let Some(found) = directory.others.get(&offset) {
            return Ok(Some(*found));
        }
        let Some(key) = Node::parse(page, Widths::VARIABLE).and_then(|node| node.key(0)) else {
            return Ok(None);
        };
        let mut next = directory.rows;
        while let Some(pointer) = next.filter(|pointer| pointer.offset != offset) {
            let parent = self.pages.get(pointer, Widths::VARIABLE)?;
            let branch = Node::parse(&parent, Widths::VARIABLE).filter(|node| !node.is_leaf);
            next = branch.and_then(|branch| branch.child(branch.search(key)?.0));
        }
        Ok(next.map(|pointer| (pointer, Widths::VARIABLE)))
    }
}

impl Directory {
    fn read(pages: &Pages, commit: Commit) -> Result<Self> {
        let mut directory = Self { rows: None, others: HashMap::new() };
        for root in [commit.user_root, commit.system_root] {
            let tables = Tables::read(pages, root)?;
            directory.add(&tables.pages, Widths::VARIABLE);
            for (name, table) in tables.by_name {
                if name == ROWS.as_bytes() {
                    directory.rows = table.root;
                } else {
                    directory.add_table(pages, table.root.into_iter().collect(), table.widths)?;
                }
            }
        }
        Ok(directory)
    }

    fn add(&mut self, pointers: &[Pointer], widths: Widths) {
        self.others.extend(pointers.iter().map(|pointer| (pointer.offset, (*pointer, widths))));
    }

    /// Adds a level at a time. All leaves are on the last one, so only the first of them is read.
    fn add_table(&mut self, pages: &Pages, mut level: Vec<Pointer>, widths: Widths) -> Result<()> {
        for _ in 0..MAX_DEPTH {
            self.add(&level, widths);
            for pointer in std::mem::take(&mut level) {
                let page = pages.get(pointer, widths)?;
                let Some(branch) = Node::parse(&page, widths).filter(|node| !node.is_leaf) else {
                    return Ok(());
                };
                level.extend((0..=branch.count).filter_map(|at| branch.child(at)));
            }
        }
        Ok(())
    }
}
