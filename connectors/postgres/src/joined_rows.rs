//! Joins the messages of a `COPY TO` before the driver sees them.
//!
//! The server sends each row as a message, and the driver's work for one is about that of decoding the row. The data
//! of a `COPY` is a stream, which may be cut into messages anywhere. Each joined message holds whole rows.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

const COPY_DATA: u8 = b'd';
/// A message's type and length.
const HEADER_BYTES: usize = 5;
/// The most that a TLS record holds.
const RECORD_BYTES: usize = 16 << 10;

pub struct JoinedRows<S> {
    inner: S,
    passing: Passing,
}

/// What is left of a message that is handed on as it is.
#[derive(Default)]
struct Passing {
    /// The part of its header that has been seen, while some is missing.
    header: Vec<u8>,
    body_bytes: usize,
}

impl<S> JoinedRows<S> {
    /// The answer to a request for TLS is one byte, and no message.
    pub fn new(inner: S, asks_for_tls: bool) -> JoinedRows<S> {
        JoinedRows { inner, passing: Passing { header: Vec::new(), body_bytes: asks_for_tls.into() } }
    }
}

impl Passing {
    /// Gives how many of `bytes` it took.
    fn hand_on(&mut self, bytes: &[u8], out: &mut ReadBuf) -> usize {
        if self.body_bytes == 0
            && self.header.is_empty()
            && let taken @ 1.. = join(bytes, out)
        {
            return taken;
        }
        let wanted = if self.body_bytes > 0 { self.body_bytes } else { HEADER_BYTES - self.header.len() };
        let bytes = &bytes[..wanted.min(bytes.len()).min(out.remaining())];
        out.put_slice(bytes);
        if self.body_bytes > 0 {
            self.body_bytes -= bytes.len();
        } else {
            self.header.extend_from_slice(bytes);
            if let Some(size) = size(&self.header) {
                *self = Passing { body_bytes: size - HEADER_BYTES, ..Passing::default() };
            }
        }
        bytes.len()
    }
}

/// Of the first message, with its header.
fn size(bytes: &[u8]) -> Option<usize> {
    let [_, length @ ..] = *bytes.first_chunk::<HEADER_BYTES>()?;
    Some((u32::from_be_bytes(length) as usize + 1).max(HEADER_BYTES))
}

/// Writes as one message the leading rows that are whole and fit. Gives how many of `bytes` it took.
fn join(bytes: &[u8], out: &mut ReadBuf) -> usize {
    let (start, mut rest, mut skipped) = (out.filled().len(), bytes, 0);
    while let Some(size) = size(rest).filter(|size| rest[0] == COPY_DATA && *size <= rest.len().min(out.remaining())) {
        out.put_slice(&rest[skipped..size]);
        (rest, skipped) = (&rest[size..], HEADER_BYTES);
    }
    if let [_, after_type @ ..] = &mut out.filled_mut()[start..] {
        let length = (after_type.len() as u32).to_be_bytes();
        after_type[..length.len()].copy_from_slice(&length);
    }
    bytes.len() - rest.len()
}

impl<S: AsyncBufRead + Unpin> AsyncRead for JoinedRows<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        let JoinedRows { inner, passing } = self.get_mut();
        let taken = passing.hand_on(ready!(Pin::new(&mut *inner).poll_fill_buf(context))?, out);
        Pin::new(inner).consume(taken);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for JoinedRows<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}

/// Starts TLS beneath the joining, which has to see plain messages.
pub struct BeneathJoining<T>(pub T);

impl<S, T: TlsConnect<S, Future: Send + 'static>> TlsConnect<JoinedRows<S>> for BeneathJoining<T> {
    type Stream = JoinedRows<BufReader<T::Stream>>;
    type Error = T::Error;
    type Future = BoxFuture<'static, Result<Self::Stream, T::Error>>;

    fn connect(self, socket: JoinedRows<S>) -> Self::Future {
        let join = |stream| JoinedRows::new(BufReader::with_capacity(RECORD_BYTES, stream), false);
        let connecting = self.0.connect(socket.inner);
        async move { connecting.map_ok(join).await }.boxed()
    }
}

impl<S: TlsStream + Unpin> TlsStream for JoinedRows<BufReader<S>> {
    fn channel_binding(&self) -> ChannelBinding {
        self.inner.get_ref().channel_binding()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire(messages: &[(u8, Vec<u8>)]) -> Vec<u8> {
        let framed =
            |(kind, body): &(u8, Vec<u8>)| [&[*kind], &(body.len() as u32 + 4).to_be_bytes()[..], body].concat();
        messages.iter().flat_map(framed).collect()
    }

    /// Reads and buffers have the sizes that `length` gives.
    fn handed_on(mut bytes: &[u8], mut length: impl FnMut() -> usize) -> Vec<u8> {
        let (mut passing, mut all) = (Passing::default(), Vec::new());
        while !bytes.is_empty() {
            let mut room = vec![0; length()];
            let mut out = ReadBuf::new(&mut room);
            bytes = &bytes[passing.hand_on(&bytes[..length().min(bytes.len())], &mut out)..];
            assert!(!out.filled().is_empty(), "it would be taken for the end");
            all.extend_from_slice(out.filled());
        }
        all
    }

    #[test]
    fn only_neighbouring_rows_are_joined() {
        let message = |(kind, body): (u8, &str)| (kind, Vec::from(body));
        let sent = [(b'H', "x"), (b'd', "one"), (b'd', "two"), (b'N', "d"), (b'd', "three"), (b'c', "")].map(message);
        let joined = [(b'H', "x"), (b'd', "onetwo"), (b'N', "d"), (b'd', "three"), (b'c', "")].map(message);
        assert_eq!(handed_on(&wire(&sent), || 100), wire(&joined));
    }

    #[test]
    fn reads_of_any_size_keep_every_byte_and_cut_no_row() {
        for seed in 0..500 {
            let mut chance = fastrand::Rng::with_seed(seed);
            let message = |_| {
                let body = Vec::from_iter((0..chance.usize(1..40)).map(|_| b"d\0\x05"[chance.usize(..3)]));
                (b"dddNC"[chance.usize(..5)], body)
            };
            let sent = Vec::from_iter((0..60).map(message));
            let all = handed_on(&wire(&sent), || chance.usize(1..200));
            let (mut rest, mut sent) = (&all[..], sent.iter());
            while let Some(size) = size(rest) {
                let (kind, mut body) = (rest[0], &rest[HEADER_BYTES..size]);
                while !body.is_empty() {
                    let (sent_kind, sent_body) = sent.next().unwrap();
                    body = body.strip_prefix(&sent_body[..]).unwrap();
                    assert!(kind == *sent_kind && (kind == COPY_DATA || body.is_empty()), "seed {seed}");
                }
                rest = &rest[size..];
            }
            assert!(rest.is_empty() && sent.next().is_none(), "seed {seed}");
        }
    }
}
