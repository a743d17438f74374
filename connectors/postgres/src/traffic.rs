//! A connection's stream, watched for what the driver keeps to itself: when it last moved, and the server's process.

use std::{
    future::{Ready, ready},
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use crate::tls::{self, Stream};

/// How the message starts by which a login is told of its process: its type, and its length.
const BACKEND_KEY: &[u8] = b"K\0\0\0\x0c";

#[derive(Default)]
pub struct Seen {
    /// When the driver last read or wrote.
    pub used_at: Option<Instant>,
    /// A pooler makes one up.
    pub process: Option<i32>,
}

#[derive(Clone, Default)]
pub struct Traffic(Arc<Mutex<Seen>>);

/// What the driver reads and writes.
pub struct DriverStream {
    pub stream: Stream,
    pub traffic: Traffic,
}

impl Traffic {
    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsyncRead for DriverStream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        std::task::ready!(Pin::new(&mut self.stream).poll_read(context, out))?;
        let mut seen = self.traffic.seen();
        seen.used_at = Some(Instant::now());
        if seen.process.is_none()
            && let Some(at) = memchr::memmem::find(out.filled(), BACKEND_KEY)
        {
            let number = out.filled()[at + BACKEND_KEY.len()..].first_chunk::<4>();
            seen.process = number.map(|bytes| i32::from_be_bytes(*bytes));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for DriverStream {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = std::task::ready!(Pin::new(&mut self.stream).poll_write(context, bytes));
        self.traffic.seen().used_at = Some(Instant::now());
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl TlsStream for DriverStream {
    fn channel_binding(&self) -> ChannelBinding {
        tls::channel_binding(&self.stream).map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

/// The driver's handshake, for a stream whose TLS has been started already.
pub struct AlreadyEncrypted;

impl TlsConnect<DriverStream> for AlreadyEncrypted {
    type Stream = DriverStream;
    type Error = io::Error;
    type Future = Ready<io::Result<DriverStream>>;

    fn connect(self, stream: DriverStream) -> Self::Future {
        ready(Ok(stream))
    }
}
