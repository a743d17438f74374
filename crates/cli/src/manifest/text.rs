//! Bytes to text, however an editor saved them.

use std::io::{self, Read};

use encoding_rs::UTF_8;

/// Reads one byte past `limit` at most, which is enough for [`decode`] to refuse the rest.
pub fn read(from: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(2048);
    from.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// UTF-8, unless a byte-order mark says UTF-16. The text has no such mark, and `\n` for every line end.
pub fn decode(bytes: &[u8], limit: usize) -> Result<String, String> {
    if bytes.len() > limit {
        return Err(format!("the file is over the limit of {} MiB; split it", limit >> 20));
    }
    let (text, encoding, malformed) = UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err("the file is binary, UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8 text".into());
    }
    if malformed {
        let line = text.split('\n').take_while(|line| !line.contains(char::REPLACEMENT_CHARACTER)).count() + 1;
        return Err(format!("line {line} is not {}; save the file with the encoding UTF-8", encoding.name()));
    }
    // Some tools add a mark to a file that has one.
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The ASCII of a file that [`decode`] refuses, which tells whether it was meant as a manifest.
pub fn ascii(bytes: &[u8]) -> String {
    bytes.iter().copied().filter(|byte| (1..128).contains(byte)).map(char::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_reads_back_from_every_encoding() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let rest: String =
                (0..random.usize(..20)).map(|_| random.choice(['a', '\n', 'é', '語', '🦀']).unwrap()).collect();
            let text = format!("k{rest}");
            let saved = format!("{}{}", "\u{feff}".repeat(random.usize(1..3)), text.replace('\n', "\r\n"));
            let wide = |order: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(order).collect::<Vec<_>>();
            for bytes in [saved.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes, 1000).as_ref(), Ok(&text));
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\nb\ncaf\xe9\n", 1000).unwrap_err().starts_with("line 3 is not UTF-8"));
    }
}
