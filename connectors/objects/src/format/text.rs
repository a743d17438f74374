//! The bytes of a CSV or JSON file as UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::{DecoderResult, Encoding, UTF_8};

use super::{Input, compression};

const BUFFER_BYTES: usize = 64 << 10;
const MARK: &[u8] = "\u{feff}".as_bytes();
const CURE: &str = "save the file as UTF-8, or set the Store's spec.connection.encoding";
pub const NOT_UTF8: &str = "the text is not UTF-8; save the file as UTF-8, or set the Store's spec.connection.encoding";

/// The file's text as UTF-8, with no byte-order mark. UTF-8 itself is checked by the parser, which knows the line.
pub fn open(input: Input) -> Result<Box<dyn Read>> {
    let (start, mut reader) = compression::peek(compression::decompress(Box::new(input.file.reader()))?, 3)?;
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    let encoding = input.options.encoding.or(marked).unwrap_or(UTF_8);
    if let Some(name) = marked.filter(|marked| *marked != encoding).map(Encoding::name) {
        bail!("its byte-order mark says {name}, unlike the Store's spec.connection.encoding; correct or remove that");
    }
    if encoding != UTF_8 {
        let decoder = Some(encoding.new_decoder_without_bom_handling());
        reader = Box::new(buffered(Box::new(Transcoder { from: buffered(reader), decoder })));
    }
    let (start, mut reader) = compression::peek(reader, 8)?;
    // Some tools add a mark to a file that has one.
    let marks = MARK.len() * start.chunks(MARK.len()).take_while(|chunk| *chunk == MARK).count();
    // Such a file can be valid UTF-8, with a NUL beside each letter.
    let has_nul = start.iter().skip(marks).take(2).any(|byte| *byte == 0);
    ensure!(!has_nul, "it is binary, UTF-32, or UTF-16 with no byte-order mark; {CURE}");
    reader.read_exact(&mut vec![0; marks])?;
    Ok(reader)
}

pub fn buffered(reader: Box<dyn Read>) -> BufReader<Box<dyn Read>> {
    BufReader::with_capacity(BUFFER_BYTES, reader)
}

/// Fails on bytes that `encoding_rs_io` would turn into U+FFFD. It needs room for a whole character, so it is read
/// through a buffer.
struct Transcoder {
    from: BufReader<Box<dyn Read>>,
    decoder: Option<encoding_rs::Decoder>,
}

impl Read for Transcoder {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let bytes = self.from.fill_buf()?;
            let is_last = bytes.is_empty();
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(bytes, into, is_last);
            if let DecoderResult::Malformed(..) = result {
                let name = decoder.encoding().name();
                return Err(io::Error::other(format!("it is cut short, or is not {name}; {CURE}")));
            }
            self.from.consume(read);
            self.decoder.take_if(|_| is_last);
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}
