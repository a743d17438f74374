//! A connection's stream, which the driver lends out between its statements.

use std::{
    future::{Ready, ready},
    io::{self, ErrorKind},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    task::{Context, Poll, Waker},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use crate::tls::{self, Stream};

/// How the message starts by which a login is told of its process: its type, and its length.
const BACKEND_KEY: &[u8] = b"K\0\0\0\x0c";

struct Slot {
    /// None while it is lent, and once it is lost.
    stream: Option<Stream>,
    is_lent: bool,
    driver: Waker,
    /// When the driver last read or wrote.
    used_at: Instant,
    process: Option<i32>,
}

/// What the driver reads and writes. It waits while the stream is lent.
pub struct DriverStream {
    slot: Arc<Mutex<Slot>>,
    binding: Option<Vec<u8>>,
    has_process: bool,
}

/// It does not keep the stream open once the driver has ended.
pub struct Lender(Weak<Mutex<Slot>>);

/// Dropping it cuts the connection, which may be in the middle of an answer.
pub struct Loan {
    pub stream: Stream,
    claim: Claim,
}

struct Claim(Arc<Mutex<Slot>>);

pub fn share(stream: Stream) -> (DriverStream, Lender) {
    let binding = tls::channel_binding(&stream);
    let driver = Waker::noop().clone();
    let slot = Slot { stream: Some(stream), is_lent: false, driver, used_at: Instant::now(), process: None };
    let slot = Arc::new(Mutex::new(slot));
    let lender = Lender(Arc::downgrade(&slot));
    (DriverStream { slot, binding, has_process: false }, lender)
}

fn lock(slot: &Mutex<Slot>) -> MutexGuard<'_, Slot> {
    slot.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Lender {
    /// The driver must have had every answer. None if the connection is gone.
    pub fn lend(&self) -> Option<Loan> {
        let shared = self.0.upgrade()?;
        let mut slot = lock(&shared);
        let stream = slot.stream.take()?;
        slot.is_lent = true;
        Some(Loan { stream, claim: Claim(shared.clone()) })
    }

    pub fn used_at(&self) -> Option<Instant> {
        self.0.upgrade().map(|slot| lock(&slot).used_at)
    }

    /// The number of the server's process, which the driver keeps to itself. A pooler makes one up.
    pub fn process(&self) -> Option<i32> {
        self.0.upgrade().and_then(|slot| lock(&slot).process)
    }
}

impl Loan {
    pub fn give_back(self) {
        lock(&self.claim.0).stream = Some(self.stream);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut slot = lock(&self.0);
        slot.is_lent = false;
        slot.driver.wake_by_ref();
    }
}

impl DriverStream {
    /// `if_lost` is the outcome once a loan has been dropped.
    fn poll<T>(
        &self,
        context: &mut Context,
        if_lost: io::Result<T>,
        poll: impl FnOnce(Pin<&mut Stream>, &mut Context) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let slot = &mut *lock(&self.slot);
        slot.driver.clone_from(context.waker());
        match &mut slot.stream {
            Some(stream) => poll(Pin::new(stream), context),
            None if slot.is_lent => Poll::Pending,
            None => Poll::Ready(if_lost),
        }
    }
}

impl AsyncRead for DriverStream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        std::task::ready!(self.poll(context, Ok(()), |stream, context| stream.poll_read(context, out)))?;
        lock(&self.slot).used_at = Instant::now();
        if !self.has_process
            && let Some(at) = memchr::memmem::find(out.filled(), BACKEND_KEY)
        {
            let number = out.filled()[at + BACKEND_KEY.len()..].first_chunk::<4>();
            lock(&self.slot).process = number.map(|bytes| i32::from_be_bytes(*bytes));
            self.has_process = true;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for DriverStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let if_lost = Err(ErrorKind::BrokenPipe.into());
        let written = self.poll(context, if_lost, |stream, context| stream.poll_write(context, bytes));
        if written.is_ready() {
            lock(&self.slot).used_at = Instant::now();
        }
        written
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll(context, Ok(()), |stream, context| stream.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll(context, Ok(()), |stream, context| stream.poll_shutdown(context))
    }
}

impl TlsStream for DriverStream {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.clone().map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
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
