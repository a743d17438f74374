//! The bodies of the events that matter to a copy.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use uuid::Uuid;

use super::{
    cells::Storage,
    dump::{self, Event},
};
use crate::{
    gtids::Origin,
    input::{self, Input, MALFORMED},
};

/// A database and a table.
pub type Name = (String, String);

/// How one table's rows are laid out in the events that follow.
pub struct TableMap {
    pub name: Name,
    /// None if one has a type that is not known here.
    pub columns: Option<Vec<Storage>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Insert,
    Update,
    Delete,
}

pub struct Rows {
    pub table: Arc<TableMap>,
    pub action: Action,
    /// None unless each row has every column.
    body: Option<Vec<u8>>,
    start: usize,
}

impl Rows {
    /// One after another. An update has two, the old one first.
    pub fn images(&self) -> Option<(Input<'_>, &[Storage])> {
        Some((Input(&self.body.as_ref()?[self.start..]), self.table.columns.as_ref()?))
    }

    pub fn bytes(&self) -> usize {
        self.body.as_ref().map_or(0, Vec::len)
    }
}

pub fn table_id(body: &[u8]) -> Result<u64> {
    Input(body).unsigned(6)
}

pub fn table_map(body: &[u8]) -> Result<TableMap> {
    let mut input = Input(body);
    input.take(8)?;
    let mut name = || {
        let name = String::from_utf8_lossy(input.prefixed(1)?).into_owned();
        input.byte().map(|_| name)
    };
    let name = (name()?, name()?);
    let (codes, mut metadata) = (input.counted()?, Input(input.counted()?));
    Ok(TableMap { name, columns: codes.iter().map(|code| Storage::read(*code, &mut metadata)).collect() })
}

/// Markers, remarks, heartbeats, and what only a logged statement needs.
pub fn changes_nothing(code: u8) -> bool {
    matches!(code, 3 | 5 | 9 | 11 | 13 | 14 | 17 | 27..=29 | 35..=37 | 40 | 41 | 160 | 161 | 163 | 164)
}

/// None for an event that has no rows.
pub fn action(code: u8) -> Option<Action> {
    match code {
        23 | 30 | 166 => Some(Action::Insert),
        24 | 31 | 39 | 167 => Some(Action::Update),
        25 | 32 | 168 => Some(Action::Delete),
        _ => None,
    }
}

pub fn rows(event: Event, action: Action, table: Arc<TableMap>) -> Result<Rows> {
    const PARTIAL_JSON: u8 = 39;
    let mut input = Input(&event.body);
    input.take(8)?;
    if (30..=PARTIAL_JSON).contains(&event.code) {
        let extra = input.unsigned(2)?.checked_sub(2).context(MALFORMED)?;
        input.take(extra as usize)?;
    }
    let count = input.count()?;
    let mut is_whole = event.code != PARTIAL_JSON && table.columns.as_ref().is_some_and(|it| it.len() == count);
    for _ in 0..if action == Action::Update { 2 } else { 1 } {
        let present = input.take(count.div_ceil(8))?;
        is_whole &= (0..count).all(|column| input::has_bit(present, column));
    }
    let (start, body) = match event.code {
        166.. => (0, dump::inflate(input.0)?),
        _ => (event.body.len() - input.0.len(), event.body),
    };
    Ok(Rows { table, action, body: is_whole.then_some(body), start })
}

/// Its default database, and its text.
pub fn query(event: &Event) -> Result<(String, String)> {
    let mut input = Input(&event.body);
    input.take(8)?;
    let (database_bytes, _error, status_bytes) = (input.byte()?, input.take(2)?, input.unsigned(2)?);
    // That of LOAD DATA says where its file's name is.
    input.take(if event.code == 18 { 13 } else { 0 } + status_bytes as usize)?;
    let (database, _) = (String::from_utf8_lossy(input.take(database_bytes.into())?).into(), input.byte()?);
    Ok(match event.code {
        165 => (database, String::from_utf8_lossy(&dump::inflate(input.0)?).into()),
        _ => (database, String::from_utf8_lossy(input.0).into()),
    })
}

/// The start of one of MySQL's transactions.
pub struct Gtid {
    pub origin: Origin,
    pub number: u64,
    /// In microseconds, on the server where it first committed.
    pub committed_at: i64,
}

pub fn gtid(body: &[u8]) -> Result<Gtid> {
    const IS_REPLICATED: u64 = 1 << 55;
    let mut input = Input(body);
    let (_flags, uuid, number, _clock) = (input.byte()?, input.array()?, input.unsigned(8)?, input.take(17)?);
    let here = input.unsigned(7)?;
    let committed_at = if here & IS_REPLICATED == 0 { here } else { input.unsigned(7)? } as i64;
    Ok(Gtid { origin: (Uuid::from_bytes(uuid), String::new()), number, committed_at })
}

/// It is numbered fields, of which the first seven are always there.
pub fn tagged_gtid(body: &[u8]) -> Result<Gtid> {
    let (mut input, mut uuid) = (Input(body), [0; 16]);
    let (mut tag, mut numbers) = (String::new(), [0; 7]);
    for _header in 0..3 {
        variable(&mut input)?;
    }
    for (field, number) in numbers.iter_mut().enumerate() {
        match (variable(&mut input)? == field as u64, field) {
            (false, _) => bail!(MALFORMED),
            (_, 1) => uuid.iter_mut().try_for_each(|byte| variable(&mut input).map(|it| *byte = it as u8))?,
            (_, 3) => {
                let length = variable(&mut input)?;
                tag = String::from_utf8_lossy(input.take(length as usize)?).into();
            }
            _ => *number = variable(&mut input)?,
        }
    }
    // The number has a sign, in its lowest bit.
    Ok(Gtid { origin: (Uuid::from_bytes(uuid), tag), number: numbers[2] >> 1, committed_at: numbers[6] as i64 })
}

/// The ones that it starts with count its further bytes.
fn variable(input: &mut Input) -> Result<u64> {
    match input.0.first().context(MALFORMED)?.trailing_ones() as usize + 1 {
        9 => input.byte().and_then(|_| input.unsigned(8)),
        bytes => Ok(input.unsigned(bytes)? >> bytes),
    }
}
