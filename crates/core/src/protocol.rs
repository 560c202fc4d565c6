//! The numbers in `protocol.json`, which TypeScript and Rust must agree on.

include!(concat!(env!("OUT_DIR"), "/protocol.rs"));
