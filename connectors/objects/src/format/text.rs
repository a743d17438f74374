//! The bytes of a CSV or JSON file as UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Result, bail};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Input, compression};

const BUFFER_BYTES: usize = 64 << 10;
pub const NOT_UTF8: &str = "the text is not UTF-8; save the file as UTF-8, or set the Store's spec.connection.encoding";

/// The file's text as UTF-8, with no byte-order mark. Only such a mark counts for more than the setting `encoding`.
pub fn open(input: Input) -> Result<Box<dyn Read>> {
    let (start, mut reader) = compression::peek(compression::decompress(Box::new(input.file.reader()))?, 8)?;
    let (encoding, mark) = match (start.as_slice(), Encoding::for_bom(&start), input.options.encoding) {
        (_, marked, Some(given)) => marked.unwrap_or((given, 0)),
        ([0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..], ..) => {
            bail!("it is binary, or UTF-32; save it as UTF-8")
        }
        (_, Some(marked), _) => marked,
        ([0, _, ..], ..) => (UTF_16BE, 0),
        ([_, 0, ..], ..) => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    };
    // Some tools add a mark to a file that has one.
    let marks = if mark > 0 && start.get(mark..2 * mark) == Some(&start[..mark]) { 2 } else { 1 };
    reader.read_exact(&mut vec![0; mark * marks])?;
    if encoding == UTF_8 {
        return Ok(reader);
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, Transcoder { from: buffered(reader), decoder })))
}

pub fn buffered(reader: Box<dyn Read>) -> BufReader<Box<dyn Read>> {
    BufReader::with_capacity(BUFFER_BYTES, reader)
}

/// It needs room for a whole character, so it is read through a buffer.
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
                return Err(io::Error::other(format!("it is cut short, or is not {}", decoder.encoding().name())));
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
