//! What an error is about, in words for its message and in fields for programs.

use std::fmt;

/// A store, one of its indexes, or one of its records.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    /// How a message names it.
    pub text: String,
    /// The store's name.
    pub store: Option<String>,
    /// The index's name.
    pub index: Option<String>,
    /// The record's encoded key.
    pub key: Option<Vec<u8>>,
}

impl Subject {
    pub(crate) fn in_store(store: &str, text: String) -> Box<Self> {
        Box::new(Self { text, store: Some(store.into()), ..Self::default() })
    }

    pub(crate) fn with_key(mut self: Box<Self>, key: &[u8]) -> Box<Self> {
        self.key = Some(key.into());
        self
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}
