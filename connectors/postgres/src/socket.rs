//! The socket under a connection.

use tokio::{
    io::BufReader,
    net::{TcpStream, UnixStream},
};
use tokio_util::either::Either;

/// The driver reads 8 KiB at a time, which would be a system call each.
const READ_BUFFER_BYTES: usize = 256 << 10;

pub type Socket = BufReader<Either<TcpStream, UnixStream>>;

pub fn buffered(socket: Either<TcpStream, UnixStream>) -> Socket {
    BufReader::with_capacity(READ_BUFFER_BYTES, socket)
}
