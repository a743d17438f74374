//! The numbers and strings that packets and events are made of.

use anyhow::{Context, Result};

pub const MALFORMED: &str = "the server sent a malformed message";

/// What is left to read.
#[derive(Clone, Copy)]
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).context(MALFORMED)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk().context(MALFORMED)?;
        self.0 = rest;
        Ok(*first)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    /// Of up to 8 bytes, the lowest first.
    #[inline]
    pub fn unsigned(&mut self, bytes: usize) -> Result<u64> {
        Ok(self.take(bytes)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    #[inline]
    pub fn signed(&mut self, bytes: usize) -> Result<i64> {
        let unused = 64 - 8 * bytes;
        Ok((self.unsigned(bytes)? << unused) as i64 >> unused)
    }

    /// A length-encoded integer.
    #[inline]
    pub fn count(&mut self) -> Result<usize> {
        Ok(match self.byte()? {
            0xfc => self.unsigned(2)?,
            0xfd => self.unsigned(3)?,
            0xfe => self.unsigned(8)?,
            small => small.into(),
        } as usize)
    }

    /// A length-encoded string.
    #[inline]
    pub fn counted(&mut self) -> Result<&'a [u8]> {
        let count = self.count()?;
        self.take(count)
    }

    /// A string after its length, which has so many bytes.
    #[inline]
    pub fn prefixed(&mut self, bytes: usize) -> Result<&'a [u8]> {
        let count = self.unsigned(bytes)?;
        self.take(count as usize)
    }
}

#[inline]
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

#[inline]
pub fn has_bit(bitmap: &[u8], index: usize) -> bool {
    bitmap.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
}
