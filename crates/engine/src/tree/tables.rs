//! Finds the tables of a commit. redb lists them in a tree that maps each name to a definition.

use super::header::Commit;
use super::page::{MAX_DEPTH, Node, Pointer, Widths, u32_at, u64_at};
use super::pages::Pages;
use crate::wal::CheckpointProgress;
use crate::{Error, Result};

pub(super) const ROWS: &str = "rows";
pub(super) const PROGRESS: &str = "progress";

/// The fields of a definition. Each but the first follows a byte that says whether it is set.
const LENGTH: usize = 1;
const ROOT: usize = 10;
const KEY_WIDTH: usize = 43;
const VALUE_WIDTH: usize = 48;

#[derive(Clone, Copy)]
pub(super) struct Table {
    /// `None` if it is empty.
    pub root: Option<Pointer>,
    pub widths: Widths,
    pub rows: u64,
}

impl Table {
    fn parse(definition: &[u8]) -> Option<Self> {
        let is_set = |at: usize| definition.get(at - 1).map(|flag| *flag != 0);
        let width = |at| Some(is_set(at)?.then_some(u32_at(definition, at)?));
        Some(Self {
            root: if is_set(ROOT)? { Some(Pointer::parse(definition, ROOT)?) } else { None },
            widths: Widths { key: width(KEY_WIDTH)?, value: width(VALUE_WIDTH)? },
            rows: u64_at(definition, LENGTH)?,
        })
    }
}

/// A tree of definitions.
#[derive(Default)]
pub(super) struct Tables {
    pub by_name: Vec<(Vec<u8>, Table)>,
    /// The pages of this tree itself.
    pub pages: Vec<Pointer>,
}

impl Tables {
    pub fn read(pages: &Pages, root: Option<Pointer>) -> Result<Self> {
        let mut tables = Self::default();
        root.map_or(Ok(()), |root| tables.add(pages, root, 0))?;
        Ok(tables)
    }

    fn add(&mut self, pages: &Pages, pointer: Pointer, depth: usize) -> Result<()> {
        let damaged = || pointer.damaged();
        let page = pages.get(pointer, Widths::VARIABLE)?;
        let node = Node::parse(&page, Widths::VARIABLE).filter(|_| depth < MAX_DEPTH).ok_or_else(damaged)?;
        self.pages.push(pointer);
        if !node.is_leaf {
            return (0..=node.count)
                .try_for_each(|at| self.add(pages, node.child(at).ok_or_else(damaged)?, depth + 1));
        }
        for at in 0..node.count {
            let entry = node.key(at).map(Vec::from).zip(node.value(at).and_then(Table::parse));
            self.by_name.push(entry.ok_or_else(damaged)?);
        }
        Ok(())
    }

    fn require(&self, name: &str) -> Result<Table> {
        let found = self.by_name.iter().find(|(held, _)| held == name.as_bytes());
        found
            .map(|(_, table)| *table)
            .ok_or_else(|| Error::Corrupted(format!("the tree lacks its {name} table")))
    }
}

/// The table of rows, and how far the checkpoints had come.
pub(super) fn read_contents(pages: &Pages, commit: Commit) -> Result<(Table, CheckpointProgress)> {
    let tables = Tables::read(pages, commit.user_root)?;
    let Table { root, widths, .. } = tables.require(PROGRESS)?;
    let page = root.map(|root| pages.get(root, widths)).transpose()?;
    let progress = page.and_then(|page| {
        let row = Node::parse(&page, widths)?.value(0)?;
        Some(CheckpointProgress { applied: u64_at(row, 0)?, begun: u64_at(row, 8)? })
    });
    Ok((
        tables.require(ROWS)?,
        progress.ok_or_else(|| Error::Corrupted("the tree has no sequence number".into()))?,
    ))
}
