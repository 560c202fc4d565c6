//! A server for a test that must configure or restart it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

pub struct OwnServer {
    pub url: String,
    process: Child,
}

impl OwnServer {
    pub fn start(options: Value) -> Self {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/serve.mjs");
        let process = Command::new("node").arg(script).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut server = Self { url: String::new(), process: process.unwrap() };
        server.restart(options);
        server
    }

    pub fn restart(&mut self, options: Value) {
        writeln!(self.process.stdin.as_mut().unwrap(), "{options}").unwrap();
        let line = BufReader::new(self.process.stdout.as_mut().unwrap()).lines().next();
        self.url = line.expect("the server did not start; has `npm install` been run?").unwrap();
    }
}

impl Drop for OwnServer {
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        let _ = self.process.wait();
    }
}
