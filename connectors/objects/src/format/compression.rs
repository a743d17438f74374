//! gzip and zstd around a CSV or JSON file.

use std::io::{self, Cursor, Read, Write};

use anyhow::{Result, bail};
use flate2::{read::MultiGzDecoder, write::GzEncoder};

use super::{Spool, options::Compression};

pub enum Compressor {
    None(Spool),
    Gzip(Box<GzEncoder<Spool>>),
    Zstd(zstd::Encoder<'static, Spool>),
}

impl Compressor {
    pub fn new(compression: Compression, out: Spool) -> io::Result<Compressor> {
        Ok(match compression {
            Compression::Gzip => Compressor::Gzip(GzEncoder::new(out, flate2::Compression::new(3)).into()),
            Compression::Zstd => {
                let mut encoder = zstd::Encoder::new(out, 0)?;
                encoder.include_checksum(true)?;
                Compressor::Zstd(encoder)
            }
            Compression::None | Compression::Snappy => Compressor::None(out),
        })
    }

    pub fn write(&mut self, text: &str) -> io::Result<()> {
        match self {
            Compressor::None(out) => out.write_all(text.as_bytes()),
            Compressor::Gzip(out) => out.write_all(text.as_bytes()),
            Compressor::Zstd(out) => out.write_all(text.as_bytes()),
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Compressor::None(_) => Ok(()),
            Compressor::Gzip(out) => out.finish().map(drop),
            Compressor::Zstd(out) => out.finish().map(drop),
        }
    }
}

/// The first bytes, and a reader that still starts with them.
pub fn peek(mut reader: Box<dyn Read>, length: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    reader.by_ref().take(length).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

/// It goes by the content, as a name may not say, and a download may have been unpacked under its old one.
pub fn decompress(reader: Box<dyn Read>) -> Result<Box<dyn Read>> {
    let (start, reader) = peek(reader, 10)?;
    Ok(match start.as_slice() {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(reader)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::new(reader)?),
        [b'P', b'K', 3, 4, ..] => bail!("it is a zip archive or a spreadsheet; unpack it, or save it as CSV"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [0xfd, b'7', b'z', ..] | [0x04, 0x22, 0x4d, 0x18, ..] => {
            bail!("it is compressed with bzip2, xz or lz4; use gzip or zstd")
        }
        _ => reader,
    })
}
