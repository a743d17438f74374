//! The server's messages, for the exchanges that the driver does not have.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
};

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::{liveness::Liveness, socket::READ_BUFFER_BYTES};

/// A message's type and length.
const HEADER_BYTES: usize = 5;
/// A buffer that a message has made larger is given up after it, since a stream may go on for days.
const MOST_KEPT_BYTES: usize = 4 << 20;

/// Cuts a stream into messages, which are read where they arrived.
#[derive(Default)]
pub struct Messages {
    buffer: Vec<u8>,
    /// Where the current message starts and ends, and where the bytes that have arrived end.
    start: usize,
    end: usize,
    filled: usize,
    pub liveness: Arc<Liveness>,
}

impl Messages {
    pub fn new(liveness: Arc<Liveness>) -> Messages {
        Messages { buffer: Vec::new(), start: 0, end: 0, filled: 0, liveness }
    }

    /// Moves to the next message, and gives its type.
    #[inline]
    pub async fn next(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<u8> {
        self.start = self.end;
        loop {
            let size = match self.buffer[self.start..self.filled].first_chunk::<HEADER_BYTES>() {
                Some([_, length @ ..]) => (u32::from_be_bytes(*length) as usize + 1).max(HEADER_BYTES),
                None => HEADER_BYTES,
            };
            if self.start + size <= self.filled {
                self.end = self.start + size;
                return Ok(self.buffer[self.start]);
            }
            self.receive(stream).await?;
        }
    }

    /// Of the current message.
    #[inline]
    pub fn body(&self) -> &[u8] {
        &self.buffer[self.start + HEADER_BYTES..self.end]
    }

    /// Whether anything has arrived after the current message.
    pub fn has_more(&self) -> bool {
        self.filled > self.end
    }

    async fn receive(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.filled, 0);
            (self.start, self.end, self.filled) = (0, 0, self.filled - self.start);
            if self.buffer.len() > MOST_KEPT_BYTES {
                self.buffer = self.buffer[..self.filled].to_vec();
            }
        }
        // A read of this size goes past the socket's own buffer.
        let room = self.filled..self.filled + READ_BUFFER_BYTES;
        if self.buffer.len() < room.end {
            self.buffer.resize(room.end, 0);
        }
        match self.liveness.guard(stream.read(&mut self.buffer[room]), &|| None).await?? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => self.filled += count,
        }
        Ok(())
    }
}

/// One part of the body of an error message, by the letter that the protocol gives it.
pub fn error_field(body: &[u8], letter: u8) -> Option<String> {
    let found = body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[letter]));
    found.map(|text| String::from_utf8_lossy(text).into_owned())
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn messages_arrive_whole_however_the_stream_is_cut() {
        for seed in 0..20 {
            let mut chance = fastrand::Rng::with_seed(seed);
            let sent = Vec::from_iter((0..50).map(|_| {
                let longest = if chance.u8(..100) == 0 { 2 * MOST_KEPT_BYTES } else { 40 };
                let mut body = vec![0; chance.usize(..longest)];
                chance.fill(&mut body);
                (chance.u8(..), body)
            }));
            let framed =
                |(kind, body): &(u8, Vec<u8>)| [&[*kind], &(body.len() as u32 + 4).to_be_bytes()[..], body].concat();
            let mut wire = Vec::from_iter(sent.iter().flat_map(framed));
            wire.extend_from_slice(b"D\0\0\0\x09cut");
            let (mut near, mut far) = tokio::io::duplex(chance.usize(1..wire.len() / 50));
            tokio::spawn(async move { far.write_all(&wire).await.unwrap() });
            let mut messages = Messages::default();
            for (kind, body) in &sent {
                assert_eq!(messages.next(&mut near).await.unwrap(), *kind, "seed {seed}");
                assert!(messages.body() == body, "seed {seed}");
            }
            assert_eq!(messages.next(&mut near).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
    }
}
