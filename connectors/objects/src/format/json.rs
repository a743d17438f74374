//! JSON. It is written one object per line, and read as that, as an array of objects, or as objects in any layout.

use std::{
    borrow::Cow,
    collections::HashMap,
    fmt,
    io::{BufRead, BufReader, Read},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field};
use datakit_connector::{limits, plain, types};
use datakit_spec::{Decimal, Format};
use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{
    Encoder, Input, Options, Sink, Spool, Wanted,
    batcher::{Batcher, parsed_as},
    compression::Compressor,
    declared,
    text::{self, NOT_UTF8},
};

/// What a column's values have been. Each number takes in the one before.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Kind {
    Null,
    Integer,
    Float,
    Decimal,
    Boolean,
    String,
    Json,
}

impl Kind {
    fn of(raw: &str) -> Kind {
        match raw.as_bytes()[0] {
            b'n' => Kind::Null,
            b't' | b'f' => Kind::Boolean,
            b'"' => Kind::String,
            b'{' | b'[' => Kind::Json,
            _ if raw.parse::<i64>().is_ok() => Kind::Integer,
            _ if raw.contains(['.', 'e', 'E']) && Decimal::exact_double(raw).is_some() => Kind::Float,
            _ => Kind::Decimal,
        }
    }

    fn and(self, other: Kind) -> Kind {
        match if self < other { (self, other) } else { (other, self) } {
            (Kind::Integer | Kind::Float | Kind::Decimal, Kind::Boolean) => Kind::String,
            (_, wider) => wider,
        }
    }
}

/// The whole file is read, since a column may first appear in its last record.
pub fn describe(input: Input) -> Result<Vec<Field>> {
    struct Seen {
        kind: Kind,
        has_long_integer: bool,
        sample: Option<String>,
    }
    let (mut objects, mut names, mut columns) = (Objects::open(input)?, Vec::new(), HashMap::new());
    while let Some((line, members)) = objects.next()? {
        for (name, value) in members {
            if !columns.contains_key(name.as_ref()) {
                limits::check_columns(names.len() + 1).with_context(|| format!("line {line}"))?;
                names.push(name.to_string());
                columns.insert(name.to_string(), Seen { kind: Kind::Null, has_long_integer: false, sample: None });
            }
            let Some(seen) = columns.get_mut(name.as_ref()) else { continue };
            let (kind, raw) = (Kind::of(value.get()), value.get());
            seen.kind = seen.kind.and(kind);
            seen.has_long_integer |= kind == Kind::Integer && raw.len() > 15;
            if seen.sample.is_none() && kind == Kind::String && raw.as_bytes()[1].is_ascii_digit() {
                seen.sample = Some(raw.trim_matches('"').chars().take(64).collect());
            }
        }
    }
    let field = |(name, declared): (&String, Option<&(String, String)>)| {
        let Seen { kind, has_long_integer, sample } = &columns[name];
        declared::typed(name, declared, sample.as_deref()).unwrap_or_else(|| match kind {
            Kind::Null => Field::new(name, DataType::Null, true),
            Kind::Integer => Field::new(name, DataType::Int64, true),
            Kind::Float if !has_long_integer => Field::new(name, DataType::Float64, true),
            Kind::Float | Kind::Decimal => types::named_field(name, "decimal"),
            Kind::Boolean => Field::new(name, DataType::Boolean, true),
            Kind::String => types::named_field(name, "string"),
            Kind::Json => types::named_field(name, "json"),
        })
    };
    Ok(names.iter().zip(input.declared.of_each(&names)?).map(field).collect())
}

pub fn read(input: Input, wanted: &[Wanted], sink: &mut dyn Sink) -> Result<()> {
    let positions: HashMap<_, _> =
        wanted.iter().enumerate().map(|(index, it)| (it.found.name().as_str(), index)).collect();
    let is_json: Vec<_> = wanted.iter().map(|it| types::name(parsed_as(it)) == "json").collect();
    let mut objects = Objects::open(input)?;
    let mut batcher = Batcher::new(wanted, input.options, Format::Json);
    while let Some((line, members)) = objects.next()? {
        let mut cells: Vec<Option<Option<Cow<str>>>> = vec![None; wanted.len()];
        for (name, value) in members {
            let Some(&index) = positions.get(name.as_ref()) else { continue };
            let cell = match value.get() {
                "null" => None,
                raw if raw.starts_with('"') && !is_json[index] => {
                    Some(serde_json::from_str::<Text>(raw).with_context(|| format!("line {line}, column {name:?}"))?.0)
                }
                raw => Some(raw.into()),
            };
            ensure!(cells[index].replace(cell).is_none(), "the object on line {line} has {name:?} twice; remove one");
        }
        batcher.push(line, cells.iter().map(|cell| Some(cell.as_ref()?.as_ref()?.as_bytes())), sink)?;
    }
    batcher.flush(sink)
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

type Members<'a> = Vec<(Cow<'a, str>, &'a RawValue)>;

/// Keeps the order of an object's members, and the very digits of its numbers.
struct InOrder;

impl<'a> Visitor<'a> for InOrder {
    type Value = Members<'a>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Members<'a>, M::Error> {
        let entries = std::iter::from_fn(|| map.next_entry::<Text, &RawValue>().transpose());
        entries.map(|entry| entry.map(|(name, value)| (name.0, value))).collect()
    }
}

/// Finds where each object ends, so that only one is in memory, and within the limits.
struct Objects {
    from: BufReader<Box<dyn Read>>,
    line: u64,
    is_in_array: bool,
    object: Vec<u8>,
}

impl Objects {
    fn open(input: Input) -> Result<Objects> {
        Ok(Objects { from: text::buffered(text::open(input)?), line: 1, is_in_array: false, object: Vec::new() })
    }

    fn next(&mut self) -> Result<Option<(u64, Members<'_>)>> {
        if !self.skip_to_object()? {
            return Ok(None);
        }
        let line = self.line;
        self.take_object().with_context(|| format!("the object on line {line}"))?;
        let text = str::from_utf8(&self.object).map_err(|_| anyhow!("line {line}: {NOT_UTF8}"))?;
        let members = serde_json::Deserializer::from_str(text).deserialize_map(InOrder).map_err(|error| {
            let problem = error.to_string();
            anyhow!(
                "line {} is not JSON: {}",
                line + error.line() as u64 - 1,
                problem.split(" at line").next().unwrap_or_default()
            )
        })?;
        Ok(Some((line, members)))
    }

    fn skip_to_object(&mut self) -> Result<bool> {
        loop {
            match (self.from.fill_buf()?.first(), self.is_in_array) {
                (None, false) => return Ok(false),
                (None, true) => bail!("its array is never closed; the file may be cut short"),
                (Some(b'{'), _) => return Ok(true),
                (Some(b'['), false) | (Some(b']'), true) => self.is_in_array ^= true,
                (Some(b'\n'), _) => self.line += 1,
                (Some(b' ' | b'\t' | b'\r'), _) | (Some(b','), true) => {}
                _ => bail!("line {}: each row must be a JSON object, on a line of its own or in one array", self.line),
            }
            self.from.consume(1);
        }
    }

    fn take_object(&mut self) -> Result<()> {
        self.object.clear();
        let (mut depth, mut is_in_string, mut is_escaped) = (0, false, false);
        let mut members = 0;
        loop {
            let (buffer, mut used) = (self.from.fill_buf()?, 0);
            ensure!(!buffer.is_empty(), "it is never closed; the file may be cut short");
            for byte in buffer {
                used += 1;
                match (byte, is_in_string) {
                    _ if std::mem::take(&mut is_escaped) => {}
                    (b'\\', true) => is_escaped = true,
                    (b'"', _) => is_in_string ^= true,
                    (b'\n', true) => bail!("a string on line {} is never closed", self.line),
                    (b'\n', false) => self.line += 1,
                    (b':', false) if depth == 1 => members += 1,
                    (b'{' | b'[', false) => depth += 1,
                    (b'}' | b']', false) => depth -= 1,
                    _ => {}
                }
                ensure!(depth <= limits::NESTING + 1, "it is nested over {} deep, which is the limit", limits::NESTING);
                if depth == 0 {
                    break;
                }
            }
            limits::check_columns(members)?;
            self.object.extend_from_slice(&buffer[..used]);
            self.from.consume(used);
            ensure!(self.object.len() <= limits::VALUE_BYTES, limits::too_large("it"));
            if depth == 0 {
                return Ok(());
            }
        }
    }
}

pub struct Writer(Compressor);

impl Writer {
    pub fn new(options: &Options, out: Spool) -> Result<Writer> {
        Ok(Writer(Compressor::new(options.compression(), out)?))
    }
}

impl Encoder for Writer {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let (mut lines, columns) = (String::new(), Vec::from_iter(0..rows.num_columns()));
        for row in 0..rows.num_rows() {
            plain::write_json_object(rows, &columns, row, &mut lines)?;
            lines.push('\n');
        }
        Ok(self.0.write(&lines)?)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(self.0.finish()?)
    }
}
