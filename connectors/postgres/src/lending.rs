//! A connection's stream, which the driver lends out between its statements.

use std::{
    future::{Ready, ready},
    io::{self, ErrorKind},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    task::{Context, Poll, Waker},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use crate::tls::{self, Stream};

struct Slot {
    /// None while it is lent, and once it is lost.
    stream: Option<Stream>,
    is_lent: bool,
    driver: Waker,
}

/// What the driver reads and writes. It waits while the stream is lent.
pub struct DriverStream {
    slot: Arc<Mutex<Slot>>,
    binding: Option<Vec<u8>>,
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
    let slot = Arc::new(Mutex::new(Slot { stream: Some(stream), is_lent: false, driver: Waker::noop().clone() }));
    let lender = Lender(Arc::downgrade(&slot));
    (DriverStream { slot, binding }, lender)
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
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.poll(context, Ok(()), |stream, context| stream.poll_read(context, out))
    }
}

impl AsyncWrite for DriverStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll(context, Err(ErrorKind::BrokenPipe.into()), |stream, context| stream.poll_write(context, bytes))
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
