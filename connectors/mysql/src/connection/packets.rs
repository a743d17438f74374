//! The framing of the protocol: payloads of any length, in numbered pieces.

use anyhow::{Result, bail};
use datakit_connector::Error;
use datakit_connector_tls::TlsStream;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_util::either::Either;

use super::error;

const HEADER_BYTES: usize = 4;
const PIECE_BYTES: usize = 0xff_ffff;
const BUFFER_BYTES: usize = 256 << 10;

pub type Stream = Either<Box<TlsStream<TcpStream>>, TcpStream>;

pub struct Packets {
    pub stream: Stream,
    /// That of the next piece.
    pub sequence: u8,
    buffer: Vec<u8>,
    /// Where its unread bytes start.
    start: usize,
    /// A payload of several pieces.
    joined: Vec<u8>,
}

fn lost(why: impl std::fmt::Display) -> Error {
    Error::Transient(format!("the connection to the server was lost: {why}"))
}

impl Packets {
    pub fn new(stream: Stream, sequence: u8) -> Packets {
        Packets { stream, sequence, buffer: Vec::with_capacity(BUFFER_BYTES), start: 0, joined: Vec::new() }
    }

    /// The next payload, unless that is the server's error.
    pub async fn next(&mut self) -> Result<&[u8]> {
        self.joined = Vec::new();
        let payload = loop {
            if self.buffer.len() - self.start < HEADER_BYTES {
                self.fill(HEADER_BYTES).await?;
            }
            let header = &self.buffer[self.start..];
            let length = u32::from_le_bytes([header[0], header[1], header[2], 0]) as usize;
            self.sequence = header[3].wrapping_add(1);
            if header.len() < HEADER_BYTES + length {
                self.fill(HEADER_BYTES + length).await?;
            }
            let piece = self.start + HEADER_BYTES..self.start + HEADER_BYTES + length;
            self.start = piece.end;
            if length < PIECE_BYTES && self.joined.is_empty() {
                break &self.buffer[piece];
            }
            self.joined.extend_from_slice(&self.buffer[piece]);
            if length < PIECE_BYTES {
                break &self.joined;
            }
        };
        if payload.first() == Some(&0xff) {
            return Err(error::of_packet(payload));
        }
        Ok(payload)
    }

    async fn fill(&mut self, wanted: usize) -> Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.reserve(wanted.saturating_sub(self.buffer.len()));
        while self.buffer.len() < wanted {
            if self.stream.read_buf(&mut self.buffer).await.map_err(lost)? == 0 {
                bail!(lost("it was closed"));
            }
        }
        Ok(())
    }

    pub async fn send(&mut self, payload: &[u8]) -> Result<()> {
        let mut framed = Vec::with_capacity(payload.len() + HEADER_BYTES);
        let ending = payload.len().is_multiple_of(PIECE_BYTES).then_some(&[][..]);
        for piece in payload.chunks(PIECE_BYTES).chain(ending) {
            framed.extend(&(piece.len() as u32).to_le_bytes()[..3]);
            framed.push(self.sequence);
            framed.extend(piece);
            self.sequence = self.sequence.wrapping_add(1);
        }
        self.stream.write_all(&framed).await.map_err(lost)?;
        Ok(self.stream.flush().await.map_err(lost)?)
    }
}

/// Whether it ends a list of columns or of rows.
pub fn is_end(payload: &[u8]) -> bool {
    payload.first() == Some(&0xfe) && payload.len() < 9
}
