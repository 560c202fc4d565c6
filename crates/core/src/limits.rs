//! The limits in `limits.json`, which are the same on every engine.

include!(concat!(env!("OUT_DIR"), "/limits.rs"));
