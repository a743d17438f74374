//! The socket under a connection.

use std::{
    io::{self, ErrorKind, Read},
    net,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader, ReadBuf},
    net::{TcpStream, UnixStream},
    time::{Sleep, sleep},
};
use tokio_util::either::Either;

/// The driver reads 8 KiB at a time, which would be a system call each.
pub const READ_BUFFER_BYTES: usize = 256 << 10;
/// An answer that has grown this long is taken to go on.
const LONG_ANSWER_BYTES: usize = 256 << 10;
const PAUSE: Duration = Duration::from_millis(1);

pub type Socket = BufReader<Either<PacedSocket, UnixStream>>;

pub fn tcp(socket: TcpStream) -> io::Result<Socket> {
    Ok(BufReader::with_capacity(READ_BUFFER_BYTES, Either::Left(PacedSocket::new(socket.into_std()?))))
}

pub fn unix(socket: UnixStream) -> Socket {
    BufReader::with_capacity(READ_BUFFER_BYTES, Either::Right(socket))
}

/// Reads a long answer at short intervals, and not as each packet arrives.
///
/// The server sends 8 KiB of rows at a time, and each change of a replication alone. While the runtime watches the
/// socket, every one of those wakes a thread, whether or not anything is reading.
pub struct PacedSocket {
    socket: net::TcpStream,
    /// A second descriptor of it, which the runtime watches. There is none during a long answer.
    watched: Option<TcpStream>,
    is_writer_waiting: bool,
    /// Since the last write.
    received: usize,
    pause: Option<Pin<Box<Sleep>>>,
}

impl PacedSocket {
    fn new(socket: net::TcpStream) -> PacedSocket {
        PacedSocket { socket, watched: None, is_writer_waiting: false, received: 0, pause: None }
    }

    fn watch(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        let watched = match self.watched.take() {
            Some(watched) => watched,
            None => TcpStream::from_std(self.socket.try_clone()?)?,
        };
        Ok(Pin::new(self.watched.insert(watched)))
    }

    fn poll_receive(&mut self, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.watched.is_none() {
            match self.socket.read(out.initialize_unfilled()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.map(|count| out.advance(count))),
            }
        }
        self.watch()?.poll_read(context, out)
    }
}

impl AsyncRead for PacedSocket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(context));
            self.pause = None;
        }
        let room = out.remaining();
        ready!(self.poll_receive(context, out))?;
        self.received = self.received.saturating_add(room - out.remaining());
        if self.received >= LONG_ANSWER_BYTES && !self.is_writer_waiting {
            self.watched = None;
            self.pause = (out.remaining() > 0).then(|| Box::pin(sleep(PAUSE)));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for PacedSocket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = self.watch()?.poll_write(context, bytes);
        (self.received, self.is_writer_waiting) = (0, written.is_pending());
        written
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.watch()?.poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;

    #[tokio::test]
    async fn answers_of_any_length_arrive_whole_and_in_order() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = tcp(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap()).unwrap();
        let (mut server, _) = listener.accept().await.unwrap();
        tokio::spawn(async move {
            while let Ok(length) = server.read_u32().await {
                let mut request = vec![0; length as usize];
                server.read_exact(&mut request).await.unwrap();
                for (number, packet) in request.chunks(50_000).enumerate() {
                    server.write_all(packet).await.unwrap();
                    if number % 7 == 6 {
                        sleep(5 * PAUSE).await;
                    }
                }
            }
        });
        let mut chance = fastrand::Rng::with_seed(1);
        for length in [1, LONG_ANSWER_BYTES, 3, 8 << 20, LONG_ANSWER_BYTES + 1, 2] {
            let (mut request, mut answer) = (vec![0; length], vec![0; length]);
            chance.fill(&mut request);
            client.write_u32(length as u32).await.unwrap();
            client.write_all(&request).await.unwrap();
            client.read_exact(&mut answer).await.unwrap();
            assert!(answer == request, "{length} bytes");
        }
        client.shutdown().await.unwrap();
        assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
    }
}
