//! The messages of PostgreSQL's output plugin, in version 1 of its protocol.

use anyhow::{Context, Result, bail};
use bytes::Buf;
use datakit_spec::scalar::DAY_MICROSECONDS;

use crate::{copy_format, replication_connection::MALFORMED, types::EPOCH_DAYS};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell<'a> {
    Null,
    /// A large value that the update did not touch.
    Unchanged,
    Text(&'a [u8]),
    Binary(&'a [u8]),
}

impl<'a> Cell<'a> {
    pub fn value(self) -> Option<&'a [u8]> {
        match self {
            Cell::Text(bytes) | Cell::Binary(bytes) => Some(bytes),
            Cell::Null | Cell::Unchanged => None,
        }
    }
}

pub type Tuple<'a> = Vec<Cell<'a>>;

/// A name, the oid of a type, and its modifier.
pub type RelationColumn = (String, u32, i32);

/// Comes before a table's first change, and after its definition may have changed.
#[derive(Debug, PartialEq)]
pub struct Relation {
    pub oid: u32,
    pub columns: Vec<RelationColumn>,
    /// The columns that a delete has.
    pub identity: Vec<String>,
    /// They are all, by `REPLICA IDENTITY FULL`.
    pub is_full: bool,
}

impl Relation {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.0 == name)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change<'a> {
    /// An insert has only `new`, and a delete only `old`. Of `old`, perhaps only the key is sent.
    Row {
        is_update: bool,
        old: Option<Tuple<'a>>,
        new: Option<Tuple<'a>>,
    },
    Truncate,
}

#[derive(Debug, PartialEq)]
pub enum Event<'a> {
    /// With the position of the commit, and its time in microseconds since 1970.
    Begin(u64, i64),
    /// With the position just past it.
    Commit(u64),
    Relation(Relation),
    /// With the oid of its relation.
    Change(u32, Change<'a>),
    Truncate(Vec<u32>),
    Other,
}

pub fn parse(mut message: &[u8]) -> Result<Event<'_>> {
    let bytes = &mut message;
    Ok(match bytes.try_get_u8()? {
        b'B' => Event::Begin(
            bytes.try_get_u64()?,
            bytes.try_get_i64()?.saturating_add(i64::from(EPOCH_DAYS) * DAY_MICROSECONDS),
        ),
        b'C' => {
            let (_flags, _start) = (bytes.try_get_u8()?, bytes.try_get_u64()?);
            Event::Commit(bytes.try_get_u64()?)
        }
        b'R' => {
            let oid = bytes.try_get_u32()?;
            let (_schema, _name) = (string(bytes)?, string(bytes)?);
            let is_full = bytes.try_get_u8()? == b'f';
            let (mut columns, mut identity) = (Vec::new(), Vec::new());
            for _ in 0..bytes.try_get_u16()? {
                let is_identity = bytes.try_get_u8()? & 1 == 1;
                let name = string(bytes)?;
                identity.extend(is_identity.then(|| name.clone()));
                columns.push((name, bytes.try_get_u32()?, bytes.try_get_i32()?));
            }
            Event::Relation(Relation { oid, columns, identity, is_full })
        }
        kind @ (b'I' | b'U' | b'D') => {
            let (relation, mut old, mut new) = (bytes.try_get_u32()?, None, None);
            while let Ok(which) = bytes.try_get_u8() {
                *(if which == b'N' { &mut new } else { &mut old }) = Some(tuple(bytes)?);
            }
            Event::Change(relation, Change::Row { is_update: kind == b'U', old, new })
        }
        b'T' => {
            let (count, _options) = (bytes.try_get_u32()?, bytes.try_get_u8()?);
            Event::Truncate((0..count).map(|_| bytes.try_get_u32()).collect::<Result<_, _>>()?)
        }
        b'O' | b'Y' => Event::Other,
        _ => bail!(MALFORMED),
    })
}

fn string(bytes: &mut &[u8]) -> Result<String> {
    let (text, rest) = bytes.split_at(memchr::memchr(0, bytes).context(MALFORMED)?);
    *bytes = &rest[1..];
    Ok(str::from_utf8(text)?.into())
}

fn tuple<'a>(bytes: &mut &'a [u8]) -> Result<Tuple<'a>> {
    let count = bytes.try_get_u16()?;
    let mut cells = Vec::with_capacity(count.into());
    for _ in 0..count {
        cells.push(match bytes.try_get_u8()? {
            b'n' => Cell::Null,
            b'u' => Cell::Unchanged,
            b't' => Cell::Text(copy_format::cell(bytes).flatten().context(MALFORMED)?),
            b'b' => Cell::Binary(copy_format::cell(bytes).flatten().context(MALFORMED)?),
            _ => bail!(MALFORMED),
        });
    }
    Ok(cells)
}
