//! The case folding of an index with `fold: 'case'`.
//!
//! Its results are stored, so its Unicode tables are part of the format: they come from crates at exact versions,
//! and never from the host.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

/// The same text for all strings that are a canonical caseless match, in NFC.
pub fn fold_case(text: &str) -> String {
    text.nfd().default_case_fold().nfc().collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_unicode_tables_are_those_of_the_format() {
        assert_eq!(caseless::UNICODE_VERSION, (16, 0, 0));
        assert_eq!(unicode_normalization::UNICODE_VERSION, (18, 0, 0));
    }
}
