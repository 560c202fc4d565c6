//! Shows encoded keys in messages, as the user wrote them.

use crate::format::edge::{self, unescape};
use crate::format::keyspace;
use crate::format::wire::Reader;

const MAX_CHARACTERS: usize = 120;

/// A tuple-encoded key, or its bytes when it is no tuple.
pub fn key(encoded: &[u8]) -> String {
    let text = match parts(encoded).as_deref() {
        Some([only]) => only.clone(),
        Some(many) => format!("[{}]", many.join(", ")),
        None => hex(encoded),
    };
    match text.char_indices().nth(MAX_CHARACTERS) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text,
    }
}

/// The key of an edge, by its ends.
pub fn edge(encoded: &[u8]) -> String {
    edge::split(encoded).map_or_else(|| key(encoded), |[from, to]| format!("{} → {}", key(&from), key(&to)))
}

/// An engine key.
pub fn row(row: &[u8]) -> String {
    match keyspace::split(row) {
        Some((space, encoded)) if space != 0 => format!("key {}", key(encoded)),
        _ => format!("the internal key {}", key(row)),
    }
}

fn parts(encoded: &[u8]) -> Option<Vec<String>> {
    let mut reader = Reader(encoded);
    let mut parts = Vec::new();
    while let Some(code) = reader.u8() {
        parts.push(match code {
            0x01 => hex(&unescape(&mut reader)?),
            0x02 => format!("{:?}", str::from_utf8(&unescape(&mut reader)?).ok()?),
            0x0c..=0x1c => {
                let digits = reader.take(usize::from(code.abs_diff(0x14)))?;
                let (sign, flip) = if code < 0x14 { ("-", 0xff) } else { ("", 0) };
                format!("{sign}{}n", digits.iter().fold(0, |sum, byte| sum << 8 | u64::from(byte ^ flip)))
            }
            0x21 => double(&mut reader)?.to_string(),
            0x40 => format!("new Date({})", double(&mut reader)?),
            0x26 => "false".into(),
            0x27 => "true".into(),
            _ => return None,
        });
    }
    Some(parts)
}

fn double(reader: &mut Reader<'_>) -> Option<f64> {
    let bits = reader.u64()?.swap_bytes();
    Some(f64::from_bits(if bits >> 63 == 1 { bits ^ 1 << 63 } else { !bits }))
}

fn hex(bytes: &[u8]) -> String {
    format!("<{}>", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" "))
}

#[cfg(test)]
mod tests {
    use super::key;

    #[test]
    fn keys_are_shown_as_they_were_written() {
        assert_eq!(key(b"\x02a\0\xffb\0"), r#""a\0b""#);
        assert_eq!(key(b"\x02a\0\x21\xbf\xf8\0\0\0\0\0\0\x13\xfa\x27"), r#"["a", 1.5, -5n, true]"#);
        assert_eq!(key(b"\x02cut"), "<02 63 75 74>");
    }
}
