//! A loopback proxy in front of the test server that fails on request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

use crate::support::{url, url_parts};

/// Where the connection of the next COMMIT is cut.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    /// The server gets the writes but no COMMIT.
    Before,
    /// The server gets COMMIT just as the client is cut off.
    During,
    /// The server has committed, and its answer is lost.
    After,
}

type Meanwhile = Box<dyn FnOnce(&State) + Send>;

#[derive(Default)]
pub struct State {
    cut: Mutex<Option<(Cut, Meanwhile)>>,
    /// Swallows all bytes and closes nothing.
    pub silent: AtomicBool,
    pub connections: AtomicUsize,
}

pub struct Proxy {
    pub url: String,
    pub state: Arc<State>,
}

impl Proxy {
    pub fn start() -> Self {
        let (listener, upstream) = (TcpListener::bind("127.0.0.1:0").unwrap(), url());
        let (login, server, database) = url_parts(&upstream);
        let url = format!("{login}@{}/{database}?sslmode=disable", listener.local_addr().unwrap());
        let (proxy, server) = (Self { url, state: Arc::default() }, server.to_owned());
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (server, state) = (TcpStream::connect(&server).unwrap(), state.clone());
                state.connections.fetch_add(1, SeqCst);
                thread::spawn(move || relay(&client, &server, &state));
            }
        });
        proxy
    }

    /// Except with [`Cut::During`], `meanwhile` runs before the client notices.
    pub fn cut_next_commit(&self, cut: Cut, meanwhile: impl FnOnce(&State) + Send + 'static) {
        *self.state.cut.lock() = Some((cut, Box::new(meanwhile)));
    }

    pub fn has_cut(&self) -> bool {
        self.state.cut.lock().is_none()
    }
}

fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}

fn relay(mut client: &TcpStream, mut server: &TcpStream, state: &State) {
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let muted = AtomicBool::new(false);
    thread::scope(|scope| {
        let muted = &muted;
        let answers = scope.spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = server.read(&mut buffer) {
                if !muted.load(SeqCst) && !state.silent.load(SeqCst) {
                    let _ = client.write_all(&buffer[..length]);
                }
            }
            if !muted.load(SeqCst) && !state.silent.load(SeqCst) {
                let _ = client.shutdown(Shutdown::Both);
            }
        });
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = client.read(&mut buffer) {
            let bytes = &buffer[..length];
            if state.silent.load(SeqCst) {
                continue;
            }
            let commit = find(bytes, b"Q\0\0\0\x0bCOMMIT\0");
            let Some((at, (cut, meanwhile))) = commit.and_then(|at| Some((at, state.cut.lock().take()?)))
            else {
                let _ = server.write_all(bytes);
                continue;
            };
            muted.store(true, SeqCst);
            if cut == Cut::During {
                let _ = client.shutdown(Shutdown::Both);
            }
            server.write_all(if cut == Cut::Before { &bytes[..at] } else { bytes }).unwrap();
            server.shutdown(Shutdown::Write).unwrap();
            answers.join().unwrap();
            meanwhile(state);
            break;
        }
        let _ = (client.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both));
    });
}
