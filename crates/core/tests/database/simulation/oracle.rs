//! What the database must hold after each commit, from one that has no disk to lose.

use cairnkv_core::{Database, Options, Result};
use cairnkv_engine::memory::Memory;

use super::Picture;
use super::workload::offer_dictionary;
use crate::support::write_encoded;

pub struct Oracle {
    pub database: Database,
    commits: Vec<Vec<u8>>,
    /// After each number of commits, from none on.
    pub pictures: Vec<Picture>,
}

pub fn in_memory() -> Database {
    let options = Options { cache_bytes: 0, ..Options::default() };
    Database::with_engine(Box::new(Memory::new().unwrap()), &options).unwrap()
}

impl Oracle {
    pub fn new() -> Self {
        Self { database: in_memory(), commits: Vec::new(), pictures: vec![Picture::default()] }
    }

    pub fn commits(&self) -> usize {
        self.commits.len()
    }

    pub fn latest(&self) -> &Picture {
        &self.pictures[self.commits()]
    }

    pub fn apply(&mut self, ops: &[u8]) -> Result<f64> {
        let answer = write_encoded(&self.database, ops)?;
        self.commits.push(ops.into());
        self.pictures.push(Picture::of(&self.database).unwrap());
        Ok(answer)
    }

    /// Another oracle that has seen only the first `count` commits.
    pub fn after(&self, count: usize) -> Self {
        let (database, commits) = (in_memory(), self.commits[..count].to_vec());
        offer_dictionary(&database);
        for ops in &commits {
            write_encoded(&database, ops).unwrap();
        }
        Self { database, commits, pictures: self.pictures[..=count].to_vec() }
    }
}
