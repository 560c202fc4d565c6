//! Names one commit of a database.

/// Identifies a commit. After a failover two commits may share a number, so the token tells them apart.
#[derive(Clone, PartialEq, Eq)]
pub struct CommitId {
    pub number: i64,
    pub token: Vec<u8>,
}
