//! What the binding calls: opening, handles, transactions, statistics, verification and dumps.

pub mod database;
pub mod dump;
pub mod open;
pub mod stats;
pub mod transaction;
pub mod verify;
