//! What a commit does to a draft: its reads are validated, and its ops are applied.

pub mod edit;
pub mod validation;
