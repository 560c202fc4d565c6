//! A socket that notes when bytes last moved, which tells a slow transfer from a silent network.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::address::Address;

trait Stream: AsyncRead + AsyncWrite + Send {}
impl<S: AsyncRead + AsyncWrite + Send> Stream for S {}

pub struct Socket {
    stream: Pin<Box<dyn Stream>>,
    pub last_traffic: Arc<Mutex<Instant>>,
}

impl Socket {
    pub async fn open(address: &Address) -> io::Result<Self> {
        let last_traffic = Arc::new(Mutex::new(Instant::now()));
        #[cfg(unix)]
        if address.is_unix_socket() {
            let path = format!("{}/.s.PGSQL.{}", address.host, address.port);
            return Ok(Self { stream: Box::pin(tokio::net::UnixStream::connect(path).await?), last_traffic });
        }
        let stream = TcpStream::connect((&*address.host, address.port)).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: Box::pin(stream), last_traffic })
    }

    fn note<T>(&self, poll: Poll<T>) -> Poll<T> {
        if poll.is_ready() {
            *self.last_traffic.lock() = Instant::now();
        }
        poll
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = self.stream.as_mut().poll_read(cx, into);
        self.note(poll)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let poll = self.stream.as_mut().poll_write(cx, bytes);
        self.note(poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}
