//! Sorts failures into those worth another attempt and the rest.

use std::error::Error as _;
use std::io;
use std::sync::Arc;

use cairnkv_engine::Error;

pub type Attempt<T> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// The same request may succeed on a new connection.
    Transient(String),
    /// Trying again would change nothing.
    Permanent(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Permanent(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Transient(error.to_string())
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else {
            let text =
                error.source().map_or_else(|| error.to_string(), |source| format!("{error}: {source}"));
            let io = error.source().and_then(|source| source.downcast_ref::<io::Error>());
            // A rejected certificate also arrives as an I/O error, of the kind InvalidData.
            let lost = error.is_closed() || io.is_some_and(|io| io.kind() != io::ErrorKind::InvalidData);
            return if lost { Self::Transient(text) } else { Error::Unavailable(text).into() };
        };
        let code = refusal.code().code();
        let text = format!("{}, SQLSTATE {code}", refusal.message());
        match code {
            "53100" => Error::DiskFull(Arc::new(io::Error::new(io::ErrorKind::StorageFull, text))).into(),
            "XX001" | "XX002" => Error::Corrupted(text).into(),
            "42P01" => destroyed().into(),
            // No free connection, a lock or a transaction that timed out, a standby during failover.
            "53300" | "55P03" | "25P03" | "25P04" | "25006" => Self::Transient(text),
            // A lost connection, a rollback that asks for a retry, a shutdown.
            _ if ["08", "40", "57"].iter().any(|class| code.starts_with(class)) => Self::Transient(text),
            _ => Error::Unavailable(text).into(),
        }
    }
}

pub fn destroyed() -> Error {
    Error::Missing("the database's tables were dropped while it was open; close it and open it again".into())
}
