//! Every way in which a call can fail, and the code that JavaScript sees for each.

mod subject;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use cairnkv_engine::Error as EngineError;

pub use self::subject::Subject;
use crate::limits;

/// The result of a database call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. Each message gives the facts and the next step; [`Error::code`] is stable.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the message documents each variant")]
pub enum Error {
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error("{record} does not exist; put it first")]
    NotFound { record: Box<Subject> },
    #[error("{record} already exists; use save or put to overwrite it")]
    KeyExists { record: Box<Subject> },
    #[error("{record} is {found} but was expected to be {expected}; read it again with getEntry")]
    VersionMismatch { record: Box<Subject>, expected: String, found: String },
    #[error("{record} would reach {total:e}, past what a number holds exactly; count in larger units")]
    CounterOverflow { record: Box<Subject>, total: f64 },
    #[error("{record} is not the key of an edge; pass [encodeKey(from), encodeKey(to)]")]
    NotAnEdge { record: Box<Subject> },
    #[error("{index} is unique, and keys {} and {} would both have {value}; change or remove one", keys[0], keys[1])]
    UniqueViolation { index: Box<Subject>, value: String, keys: Box<[String; 2]> },
    #[error("{index} does not exist; declare it in the store's indexes option")]
    IndexNotFound { index: Box<Subject> },
    #[error(
        "{index} is still being built, or lacks records that were put without its function; open the store with it declared, which completes it"
    )]
    IndexNotReady { index: Box<Subject> },
    #[error(
        "{index} is stored as {stored} but declared as {given}; declare it as stored, or raise its version"
    )]
    IndexMismatch { index: Box<Subject>, stored: String, given: String },
    #[error("relation {name:?} was made with another {option}; leave that option out, or drop the relation")]
    RelationMismatch { name: String, option: &'static str },
    #[error("a synchronous read would wait for the network on this engine; use its asynchronous form")]
    SyncUnsupported,
    /// JavaScript encodes the write again, so no user sees this. In a transaction it holds the store's catalog entry.
    #[error("the write was encoded for other indexes than the store has")]
    Stale(Option<Arc<serde_json::Value>>),
    #[error(
        "the watcher fell {behind} changes behind and missed later ones; read faster, raise buffer, or use changes()"
    )]
    WatchOverflow { behind: usize },
    #[error("the database keeps no change log; open it with changeLog: {{ keepMs }}")]
    ChangeLogOff,
    #[error(
        "the watcher has missed a commit, because the process that writes keeps no change log; \
         open the database there with changeLog: {{ keepMs }}"
    )]
    MissedCommit,
    #[error(
        "the change log no longer reaches back to that position; copy the data afresh, and consider a longer keepMs"
    )]
    PositionExpired,
    #[error("there is no store named {name:?}; open it without mustExist to create it")]
    StoreNotFound { name: String },
    #[error("there is no store named {name:?} to rename; check the name")]
    NothingToRename { name: String },
    /// Holds the id of the store.
    #[error(
        "the store or its alias was dropped, or the transaction that made it did not commit; open it again"
    )]
    StoreGone(u64),
    #[error("the name {name:?} is taken by {kind}; choose another name, or drop that one first")]
    StoreExists { name: String, kind: &'static str },
    #[error("the name {name:?} is an alias of {store:?}; choose another name, or drop the alias first")]
    AliasExists { name: String, store: String },
    #[error(
        "store {name:?} was made with the codec {stored:?} and cannot be opened with {given:?}; \
         open it with {stored:?}, or copy its records to a new store"
    )]
    CodecMismatch { name: String, stored: String, given: String },
    #[error(
        "store {name:?} has moved to version {stored}, and this code has version {given}; \
         deploy code of version {stored} or later"
    )]
    StoreUpgraded { name: String, stored: u16, given: u16 },
    #[error("{record} would have version {given}, and its store has only {stored}; upgrade the store first")]
    RecordTooNew { record: Box<Subject>, given: u16, stored: u16 },
    #[error("a key is {len} bytes and the limit is {}; shorten it or store its hash", limits::KEY_BYTES)]
    KeyTooLarge { len: usize },
    #[error("a value is {len} bytes and the limit is {}; split it over several keys", limits::VALUE_BYTES)]
    ValueTooLarge { len: usize },
    #[error("the transaction is over the limit of {} bytes; split the work", limits::TRANSACTION_BYTES)]
    TransactionTooLarge,
    #[error("{pending} bytes of writes are waiting for the disk; await some before starting more")]
    Overloaded { pending: usize },
    /// `subject` tells contested things apart, and `ticket` is for the next attempt's `Turn`.
    #[error("{what} was changed by another write after this transaction read it; run it again")]
    Conflict {
        what: Box<Subject>,
        subject: u64,
        ticket: u64,
        /// The store's id and the number of an index that it read, and that other writers leave records pending in.
        pending: Option<(u64, u32)>,
    },
    #[error(
        "the transaction was given an answer that rested on a savepoint that was then undone; \
         await the savepoint first, or use its own tx"
    )]
    SawUndoneWrites,
    #[error(
        "the migration step that made this write has lost its turn, so nothing was written; call migrate again"
    )]
    TurnLost,
    #[error("this transaction is read-only; write in transaction() or begin() instead")]
    ReadOnlyTransaction,
    #[error("the transaction has been committed or discarded; start a new one")]
    TransactionFinished,
    #[error("the scan or transaction was idle past idleTimeout and lost its snapshot; start it again")]
    IdleTooLong,
    #[error("{}", EngineError::Unfinished)]
    Unfinished,
    #[error("the target already holds a database; choose a new one, or destroy it first")]
    NotEmpty,
    #[error("the dump cannot be used: {0}. Nothing was restored; get a whole copy of it")]
    BadDump(&'static str),
    #[error("there is no database at {path:?}; open it without readOnly to create one")]
    NoDatabase { path: PathBuf },
    #[error("{path:?} {problem}")]
    InvalidPath { path: PathBuf, problem: String },
    #[error("{0}")]
    InvalidOption(String),
    #[error("{path:?} is held by {holder}; {remedy}")]
    Locked { path: PathBuf, holder: String, remedy: &'static str },
    #[error("{path:?} was written by a newer cairnkv ({found}); upgrade the package to open it")]
    UnsupportedFormat { path: PathBuf, found: String },
    #[error("cairnkv failed inside ({0}); please report this")]
    Internal(String),
}

impl Error {
    /// The `code` of the `CairnError` that JavaScript sees.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Engine(EngineError::DiskFull(_)) => "DISK_FULL",
            Self::Engine(EngineError::Io(_)) => "IO",
            Self::Engine(EngineError::OutcomeUnknown(_)) => "OUTCOME_UNKNOWN",
            Self::Engine(EngineError::Corrupted(_)) => "CORRUPTED",
            Self::Engine(EngineError::Unavailable(_) | EngineError::Overtaken) => "UNAVAILABLE",
            Self::Engine(EngineError::InvalidOption(_)) => "INVALID_OPTION",
            Self::Engine(EngineError::Missing(_)) => "NOT_FOUND",
            Self::Engine(EngineError::UnsupportedFormat(_)) => "UNSUPPORTED_FORMAT",
            Self::Engine(EngineError::Busy) => "BUSY",
            Self::Engine(EngineError::Closed) => "CLOSED",
            Self::Engine(EngineError::SnapshotExpired) | Self::IdleTooLong => "SNAPSHOT_EXPIRED",
            Self::Engine(EngineError::ReadOnly) | Self::ReadOnlyTransaction => "READ_ONLY",
            Self::NotFound { .. } | Self::NoDatabase { .. } => "NOT_FOUND",
            Self::KeyExists { .. } => "KEY_EXISTS",
            Self::VersionMismatch { .. } => "VERSION_MISMATCH",
            Self::CounterOverflow { .. } => "INVALID_VALUE",
            Self::StoreNotFound { .. } | Self::NothingToRename { .. } | Self::StoreGone(_) => {
                "STORE_NOT_FOUND"
            }
            Self::NotAnEdge { .. } => "INVALID_KEY",
            Self::UniqueViolation { .. } => "UNIQUE_VIOLATION",
            Self::IndexNotFound { .. } => "INDEX_NOT_FOUND",
            Self::IndexNotReady { .. } => "INDEX_NOT_READY",
            Self::IndexMismatch { .. } => "INDEX_MISMATCH",
            Self::RelationMismatch { .. } => "RELATION_MISMATCH",
            Self::Stale(_) => "STALE",
            Self::SyncUnsupported => "SYNC_UNSUPPORTED",
            Self::WatchOverflow { .. } => "WATCH_OVERFLOW",
            Self::ChangeLogOff | Self::MissedCommit => "CHANGE_LOG_OFF",
            Self::PositionExpired => "POSITION_EXPIRED",
            Self::StoreExists { .. } | Self::AliasExists { .. } => "STORE_EXISTS",
            Self::CodecMismatch { .. } => "CODEC_MISMATCH",
            Self::StoreUpgraded { .. } => "STORE_UPGRADED",
            Self::RecordTooNew { .. } => "INVALID_VALUE",
            Self::KeyTooLarge { .. } => "KEY_TOO_LARGE",
            Self::ValueTooLarge { .. } => "VALUE_TOO_LARGE",
            Self::TransactionTooLarge => "TRANSACTION_TOO_LARGE",
            Self::Overloaded { .. } => "OVERLOADED",
            Self::Conflict { .. } | Self::SawUndoneWrites => "CONFLICT",
            Self::TurnLost => "MIGRATION_LOST",
            Self::TransactionFinished => "TRANSACTION_FINISHED",
            Self::InvalidPath { .. } | Self::NotEmpty => "INVALID_PATH",
            Self::Engine(EngineError::Unfinished) | Self::Unfinished | Self::BadDump(_) => "CORRUPTED",
            Self::InvalidOption(_) => "INVALID_OPTION",
            Self::Locked { .. } | Self::Engine(EngineError::Locked(_)) => "LOCKED",
            Self::UnsupportedFormat { .. } => "UNSUPPORTED_FORMAT",
            Self::Internal(_) => "INTERNAL",
        }
    }

    /// The store, index or record that it is about, if it names one.
    pub fn subject(&self) -> Option<Box<Subject>> {
        match self {
            Self::NotFound { record: subject }
            | Self::KeyExists { record: subject }
            | Self::VersionMismatch { record: subject, .. }
            | Self::CounterOverflow { record: subject, .. }
            | Self::NotAnEdge { record: subject }
            | Self::RecordTooNew { record: subject, .. }
            | Self::UniqueViolation { index: subject, .. }
            | Self::IndexNotFound { index: subject }
            | Self::IndexNotReady { index: subject }
            | Self::IndexMismatch { index: subject, .. }
            | Self::Conflict { what: subject, .. } => Some(subject.clone()),
            Self::RelationMismatch { name, .. }
            | Self::StoreNotFound { name }
            | Self::NothingToRename { name }
            | Self::AliasExists { name, .. }
            | Self::StoreExists { name, .. }
            | Self::StoreUpgraded { name, .. }
            | Self::CodecMismatch { name, .. } => Some(Subject::in_store(name, format!("{name:?}"))),
            _ => None,
        }
    }

    /// The database has been closed.
    pub const CLOSED: Self = Self::Engine(EngineError::Closed);

    /// Another process is in the way, as the core has found without asking the engine for its lock.
    pub(crate) const OCCUPIED: Self = Self::Engine(EngineError::Locked("kept the database busy"));

    pub(crate) fn corrupted(what: impl Into<String>) -> Self {
        Self::Engine(EngineError::Corrupted(what.into()))
    }

    /// For work on an internal snapshot. Losing that one means that the disk failed, so report an I/O error.
    pub(crate) fn of_own_snapshot(self) -> Self {
        match self {
            Self::Engine(EngineError::SnapshotExpired) => {
                std::io::Error::other("the storage was reopened after an error").into()
            }
            other => other,
        }
    }

    /// Whether another process was in the way, so that a later attempt may succeed.
    pub(crate) fn is_locked(&self) -> bool {
        matches!(self, Self::Engine(EngineError::Locked(_)))
    }

    pub(crate) fn is_corruption(&self) -> bool {
        matches!(self, Self::Engine(EngineError::Corrupted(_)))
    }

    /// Bytes that our own TypeScript wrote do not parse.
    #[cold]
    pub fn malformed() -> Self {
        Self::Internal("a request is malformed".into())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Engine(error.into())
    }
}

/// Runs `work`, turning a panic into [`Error::Internal`] so that it ends one call, not a thread.
#[inline]
pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(Error::Internal(text.unwrap_or("a panic").into()))
    })
}
