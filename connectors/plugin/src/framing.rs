//! gRPC's length-prefixed messages. tonic's codec would copy every row twice more: once because it leaves a message
//! where Arrow's buffers are not aligned, and once to send it.

use buf_list::BufList;
use prost::{
    Message,
    bytes::{Buf, BufMut, Bytes, BytesMut},
    encoding::{self, WireType},
};
use tonic::Status;

use super::protocol::{MAX_INCOMING_BYTES, Write, WriteRequest};

/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
const ARROW_ALIGNMENT: usize = 8;
/// A shorter piece is cheaper to copy than to refer to.
const SHARED_PIECE_BYTES: usize = 2048;

/// Puts messages together from the chunks that they arrive in.
#[derive(Default)]
pub struct Assembler {
    prefix: Vec<u8>,
    /// Known once the prefix is whole.
    length: Option<usize>,
    message: BytesMut,
}

impl Assembler {
    /// Takes from `chunk` until it is empty or a message is whole.
    pub fn take(&mut self, chunk: &mut Bytes) -> Result<Option<Bytes>, Status> {
        let length = match self.length {
            Some(length) => length,
            None => {
                self.prefix.put(chunk.take(PREFIX_BYTES - self.prefix.len()));
                if self.prefix.len() < PREFIX_BYTES {
                    return Ok(None);
                }
                self.begin()?
            }
        };
        self.message.put(chunk.take(length - self.message.len()));
        if self.message.len() < length {
            return Ok(None);
        }
        self.length = None;
        self.prefix.clear();
        Ok(Some(self.message.split().freeze()))
    }

    pub fn is_midway(&self) -> bool {
        !self.prefix.is_empty()
    }

    fn begin(&mut self) -> Result<usize, Status> {
        let mut prefix = &self.prefix[..];
        let (is_compressed, length) = (prefix.get_u8() != 0, prefix.get_u32() as usize);
        if is_compressed {
            return Err(Status::internal("it sent a compressed message, which the runner did not ask for"));
        }
        if length > MAX_INCOMING_BYTES {
            let (size, limit) = (length.div_ceil(1 << 20), MAX_INCOMING_BYTES >> 20);
            let fix = "have it send smaller batches";
            return Err(Status::out_of_range(format!("it sent {size} MiB at once, and the limit is {limit}; {fix}")));
        }
        // An Arrow stream is whole words long and comes last in its message, so aligning the end aligns its buffers.
        self.message.reserve(length + ARROW_ALIGNMENT);
        let padding = (self.message.as_ptr().addr() + length).wrapping_neg() % ARROW_ALIGNMENT;
        self.message.put_bytes(0, padding);
        self.message.advance(padding);
        Ok(*self.length.insert(length))
    }
}

pub fn frame(message: &impl Message) -> BufList {
    let mut bytes = BytesMut::new();
    put_prefix(message, &mut bytes);
    message.encode_raw(&mut bytes);
    bytes.freeze().into()
}

/// The large pieces of an insert are not copied. `guard` is dropped when the last byte has been read.
pub fn frame_writes(requests: &[WriteRequest], guard: impl Send + 'static) -> BufList {
    let (mut framed, mut copied) = (Vec::new(), BytesMut::new());
    for request in requests {
        put_prefix(request, &mut copied);
        let Some(Write::Insert(insert)) = &request.message else {
            request.encode_raw(&mut copied);
            continue;
        };
        // `WriteRequest.insert`, and within that `record`.
        for (tag, length) in [(2, insert.encoded_len()), (1, insert.size())] {
            encoding::encode_key(tag, WireType::LengthDelimited, &mut copied);
            encoding::encode_varint(length as u64, &mut copied);
        }
        for piece in &insert.0 {
            if piece.len() < SHARED_PIECE_BYTES {
                copied.put_slice(piece);
            } else {
                framed.extend([copied.split().freeze(), piece.clone().into()]);
            }
        }
    }
    let last = if copied.is_empty() { framed.pop().unwrap_or_default() } else { copied.freeze() };
    framed.into_iter().chain([Bytes::from_owner(Guarded { bytes: last, _guard: guard })]).collect()
}

struct Guarded<G> {
    bytes: Bytes,
    _guard: G,
}

impl<G> AsRef<[u8]> for Guarded<G> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn put_prefix(message: &impl Message, bytes: &mut BytesMut) {
    bytes.put_u8(0);
    bytes.put_u32(message.encoded_len() as u32);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::protocol::{Insert, Migrate};

    fn request(random: &mut fastrand::Rng) -> WriteRequest {
        let mut piece = || {
            let longest = random.choice([1, 200, 3 * SHARED_PIECE_BYTES]).unwrap();
            Vec::from_iter((0..random.usize(0..longest)).map(|_| random.u8(..)))
        };
        let insert = Write::Insert(Insert((0..4).map(|_| piece().into()).collect()));
        let migrate = Write::Migrate(Migrate { table: piece().into(), force: true });
        WriteRequest { message: random.choice([Some(insert), Some(migrate), None]).unwrap() }
    }

    #[test]
    fn messages_are_what_prost_encodes_and_end_aligned_however_they_are_cut() {
        let mut random = fastrand::Rng::with_seed(9);
        for _ in 0..200 {
            let requests: Vec<_> = (0..random.usize(0..5)).map(|_| request(&mut random)).collect();
            let (guard, mut assembler, mut messages) = (Arc::new(()), Assembler::default(), Vec::new());
            let mut wire = frame_writes(&requests, guard.clone());
            while wire.has_remaining() {
                assert_eq!(Arc::strong_count(&guard), 2);
                let longest = random.choice([3, 20_000]).unwrap();
                let mut chunk = wire.copy_to_bytes(random.usize(1..=longest).min(wire.remaining()));
                while let Some(message) = assembler.take(&mut chunk).unwrap() {
                    assert!(message.is_empty() || message.as_ptr_range().end.addr() % ARROW_ALIGNMENT == 0);
                    messages.push(message);
                }
                assert!(chunk.is_empty());
            }
            assert!(!assembler.is_midway());
            assert_eq!(Arc::strong_count(&guard), 1);
            assert_eq!(messages, Vec::from_iter(requests.iter().map(Message::encode_to_vec)));
        }
    }

    #[test]
    fn a_bad_prefix_is_refused_before_its_message_arrives() {
        let refusal = |prefix: &'static [u8]| Assembler::default().take(&mut prefix.into()).unwrap_err();
        assert!(refusal(&[1, 0, 0, 0, 1]).message().contains("compressed"));
        assert!(refusal(&[0, 0x10, 0, 0, 0]).message().starts_with("it sent 256 MiB at once"));
    }
}
