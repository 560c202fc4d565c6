//! Sets the linker flags of a Node addon.

fn main() {
    napi_build::setup();
    // See `src/fsync.rs`.
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-link-arg=-Wl,--wrap=fsync");
    }
}
