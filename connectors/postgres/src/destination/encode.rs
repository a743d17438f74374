//! From plain record batches to the rows of a binary `COPY`.

use anyhow::{Result, bail};
use arrow_array::{cast::AsArray, types::*, *};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, TimeUnit::Nanosecond};
use datakit_connector::{Error, RowError, text};
use datakit_spec::scalar;

use crate::{
    copy_format, numeric,
    types::{EPOCH_DAYS, SqlType},
};

const EPOCH: i128 = EPOCH_DAYS as i128 * scalar::DAY_MICROSECONDS as i128;
/// Counted from 2000.
const DATES: std::ops::Range<i64> = -2_451_545..2_145_031_949;
const TIMESTAMPS: std::ops::Range<i128> = -211_813_488_000_000_000..9_223_371_331_200_000_000;
const OUT_OF_RANGE: &str = "the value is outside PostgreSQL's range; declare the column as string";
const NANOSECONDS: &str = "PostgreSQL keeps microseconds, and the value has nanoseconds; declare the column as string";

/// The type that a field is sent as, when its column is to be of the type `wanted`.
pub fn wire_type(field: &Field, wanted: &SqlType) -> SqlType {
    if wanted.is_array && *field.data_type() == DataType::Utf8 { "text".into() } else { wanted.wire() }
}

/// `columns` are indexes into the batch, each with its [`wire_type`].
pub fn rows(batch: &RecordBatch, columns: &[(usize, SqlType)]) -> Result<Vec<u8>> {
    let field = |position: usize| batch.schema_ref().field(columns[position].0);
    let at = |position, error: anyhow::Error| Error::in_column(error, batch, field(position).name());
    let arrays = columns.iter().enumerate().map(|(position, (index, wire))| match batch.column(*index) {
        nested if nested.data_type().is_nested() && !wire.is_array => {
            text::json_column(field(position), nested).map_err(|error| at(position, error))
        }
        other => Ok(other.clone()),
    });
    let arrays = arrays.collect::<Result<Vec<_>>>()?;
    let cells = arrays.iter().zip(columns).enumerate();
    let cells =
        cells.map(|(position, (array, (_, wire)))| Cells::new(array, wire).map_err(|error| at(position, error)));
    let (cells, count) = (cells.collect::<Result<Vec<_>>>()?, (columns.len() as i16).to_be_bytes());
    let mut out = Vec::with_capacity(batch.num_rows() * (2 + 16 * columns.len()));
    for row in 0..batch.num_rows() {
        out.extend_from_slice(&count);
        for (position, column) in cells.iter().enumerate() {
            column.put(row, &mut out).map_err(|problem| at(position, RowError::new(row, problem).into()))?;
        }
    }
    Ok(out)
}

struct Cells<'a> {
    nulls: Option<&'a NullBuffer>,
    values: Values<'a>,
}

/// Floats are seen as integers of their width.
enum Values<'a> {
    Boolean(&'a BooleanArray),
    Two(&'a [i16]),
    Four(&'a [i32]),
    Eight(&'a [i64]),
    Unsigned(&'a [u64]),
    Decimal(&'a [i128], i8),
    Date(&'a [i32]),
    /// With how many of its units make a microsecond.
    Time(&'a [i64], i64),
    Timestamp(&'a [i64]),
    NanoTimestamp(&'a [i64]),
    Uuid(&'a FixedSizeBinaryArray),
    Binary(&'a BinaryArray),
    /// With whether there is a NUL anywhere in the column.
    Text(&'a StringArray, bool),
    Jsonb(&'a StringArray),
    Numeric(&'a StringArray),
    List(&'a [i32], u32, Box<Cells<'a>>),
}

impl<'a> Cells<'a> {
    fn new(array: &'a ArrayRef, wire: &SqlType) -> Result<Cells<'a>> {
        fn raw<T: ArrowPrimitiveType, N: arrow_buffer::ArrowNativeType>(array: &ArrayRef) -> &[N] {
            array.as_primitive::<T>().values().inner().typed_data()
        }
        let values = match array.data_type() {
            DataType::Boolean => Values::Boolean(array.as_boolean()),
            DataType::Int16 => Values::Two(raw::<Int16Type, _>(array)),
            DataType::Int32 => Values::Four(raw::<Int32Type, _>(array)),
            DataType::Float32 => Values::Four(raw::<Float32Type, _>(array)),
            DataType::Int64 => Values::Eight(raw::<Int64Type, _>(array)),
            DataType::Float64 => Values::Eight(raw::<Float64Type, _>(array)),
            DataType::UInt64 => Values::Unsigned(raw::<UInt64Type, _>(array)),
            DataType::Decimal128(_, scale) => Values::Decimal(raw::<Decimal128Type, _>(array), *scale),
            DataType::Date32 => Values::Date(raw::<Date32Type, _>(array)),
            DataType::Time64(Nanosecond) => Values::Time(raw::<Time64NanosecondType, _>(array), 1000),
            DataType::Time64(_) => Values::Time(raw::<Time64MicrosecondType, _>(array), 1),
            DataType::Timestamp(Nanosecond, _) => Values::NanoTimestamp(raw::<TimestampNanosecondType, _>(array)),
            DataType::Timestamp(..) => Values::Timestamp(raw::<TimestampMicrosecondType, _>(array)),
            DataType::FixedSizeBinary(16) => Values::Uuid(array.as_fixed_size_binary()),
            DataType::Binary => Values::Binary(array.as_binary()),
            DataType::Utf8 if wire.name == "jsonb" => Values::Jsonb(array.as_string()),
            DataType::Utf8 if wire.name == "numeric" => Values::Numeric(array.as_string()),
            DataType::Utf8 => {
                Values::Text(array.as_string(), memchr::memchr(0, array.as_string::<i32>().values()).is_some())
            }
            DataType::List(_) if let Some(oid) = wire.oid() => {
                let lists = array.as_list::<i32>();
                Values::List(lists.value_offsets(), oid, Cells::new(lists.values(), wire)?.into())
            }
            other => bail!("PostgreSQL has no type for {other}"),
        };
        Ok(Cells { nulls: array.nulls().filter(|nulls| nulls.null_count() > 0), values })
    }

    #[inline]
    fn put(&self, row: usize, out: &mut Vec<u8>) -> Result<(), &'static str> {
        if self.nulls.is_some_and(|nulls| nulls.is_null(row)) {
            out.extend_from_slice(&(-1i32).to_be_bytes());
            return Ok(());
        }
        let microseconds =
            |value: i64, units: i64| if value % units == 0 { Ok(value / units) } else { Err(NANOSECONDS) };
        let timestamp =
            |since_1970: i128| Some(since_1970 - EPOCH).filter(|it| TIMESTAMPS.contains(it)).ok_or(OUT_OF_RANGE);
        // The length is filled in once the value is written.
        let start = out.len() + 4;
        out.extend_from_slice(&[0; 4]);
        match &self.values {
            Values::Boolean(values) => out.push(values.value(row).into()),
            Values::Two(values) => out.extend_from_slice(&values[row].to_be_bytes()),
            Values::Four(values) => out.extend_from_slice(&values[row].to_be_bytes()),
            Values::Eight(values) => out.extend_from_slice(&values[row].to_be_bytes()),
            Values::Unsigned(values) => numeric::from_scaled(values[row].into(), 0, out),
            Values::Decimal(values, scale) => numeric::from_scaled(values[row], *scale, out),
            Values::Date(values) => {
                let days = match values[row] {
                    scalar::DATE_INFINITY => i32::MAX,
                    days if days == -scalar::DATE_INFINITY => i32::MIN,
                    days if DATES.contains(&(i64::from(days) - i64::from(EPOCH_DAYS))) => days - EPOCH_DAYS,
                    _ => return Err(OUT_OF_RANGE),
                };
                out.extend_from_slice(&days.to_be_bytes());
            }
            Values::Time(values, units) => match microseconds(values[row], *units)? {
                time @ 0..=scalar::DAY_MICROSECONDS => out.extend_from_slice(&time.to_be_bytes()),
                _ => return Err(OUT_OF_RANGE),
            },
            Values::Timestamp(values) => {
                let since_2000 = match values[row] {
                    scalar::TIMESTAMP_INFINITY => i64::MAX,
                    packed if packed == -scalar::TIMESTAMP_INFINITY => i64::MIN,
                    packed => timestamp(scalar::unpack_timestamp(packed))? as i64,
                };
                out.extend_from_slice(&since_2000.to_be_bytes());
            }
            Values::NanoTimestamp(values) => {
                out.extend_from_slice(&(timestamp(microseconds(values[row], 1000)?.into())? as i64).to_be_bytes());
            }
            Values::Uuid(values) => out.extend_from_slice(values.value(row)),
            Values::Binary(values) => out.extend_from_slice(values.value(row)),
            Values::Text(values, true) if values.value(row).contains('\0') => {
                return Err("the text has a NUL character, which PostgreSQL cannot store; remove it at the source");
            }
            Values::Text(values, _) => out.extend_from_slice(values.value(row).as_bytes()),
            Values::Jsonb(values) if has_escaped_nul(values.value(row)) => {
                return Err("the JSON has \\u0000, which jsonb cannot store; declare the column as string");
            }
            Values::Jsonb(values) => {
                out.push(1);
                out.extend_from_slice(values.value(row).as_bytes());
            }
            Values::Numeric(values) => numeric::from_text(values.value(row), out).ok_or(OUT_OF_RANGE)?,
            Values::List(offsets, oid, items) => items.put_array(offsets[row]..offsets[row + 1], *oid, out)?,
        }
        let length = (out.len() - start) as i32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    #[inline(never)]
    fn put_array(&self, mut rows: std::ops::Range<i32>, oid: u32, out: &mut Vec<u8>) -> Result<(), &'static str> {
        out.extend_from_slice(&copy_format::array_header(oid, rows.len() as u32));
        rows.try_for_each(|row| self.put(row as usize, out))
    }
}

fn has_escaped_nul(json: &str) -> bool {
    let is_escape = |at: usize| json[..at].bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 0;
    memchr::memchr(b'\\', json.as_bytes()).is_some() && json.match_indices("\\u0000").any(|(at, _)| is_escape(at))
}
