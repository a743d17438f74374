//! Between Arrow's columns and the values of SQL expressions.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use arrow_array::{Array, ArrayRef, PrimitiveArray, RecordBatch, StringArray, cast::AsArray, types::*};
use arrow_schema::{DataType, Field, Schema, TimeUnit::Nanosecond};
use datakit_connector::{RowError, plain, special, text, types};
use datakit_spec::{
    calendar::DAY,
    names,
    scalar::{self, DATE_INFINITY, TIMESTAMP_INFINITY},
};
use datakit_sql::{Fraction, INFINITY, Program, Type, Value};

type Outcome<T> = Result<T, std::borrow::Cow<'static, str>>;

/// The column of `schema` that an expression means by `name`, among those that it `may_read`.
pub fn find(schema: &Schema, name: &str, may_read: impl Fn(usize) -> bool) -> Result<Program, String> {
    let all = Vec::from_iter(schema.fields().iter().map(|field| field.name().as_str()));
    match names::find(name, &all).map_err(|error| error.to_string())? {
        Some(index) if may_read(index) => Ok(Program::column(index, type_of(&plain::field(schema.field(index))))),
        Some(_) => Err(format!("the input's spec.exclude leaves out the column {name:?}")),
        None => Err(format!("there is no column {name:?} (it has {})", datakit_api::limits::brief_list(all))),
    }
}

fn type_of(plain: &Field) -> Type {
    match (plain.data_type(), Type::declared(types::name(plain))) {
        (DataType::Timestamp(_, Some(_)), _) => Type::Instant,
        // It has a zone.
        (DataType::Utf8, Type::Time) => Type::Other,
        (_, type_) => type_,
    }
}

/// The columns of a batch that a program reads.
pub struct Cells(BTreeMap<usize, Column>);

struct Column {
    values: ArrayRef,
    type_: Type,
    is_padded: bool,
}

impl Cells {
    pub fn new(program: &Program, batch: &RecordBatch) -> Result<Cells> {
        let column = |index: usize| {
            let (field, mut values) = plain::column(batch.schema_ref().field(index), batch.column(index))?;
            let type_ = type_of(&field);
            if type_ == Type::Uuid {
                values = plain::text_of_column(&field, &values)?;
            }
            Ok((index, Column { values, type_, is_padded: types::is_padded(&field) }))
        };
        program.columns().into_iter().map(column).collect::<Result<_>>().map(Cells)
    }

    pub fn get(&self, column: usize, row: usize) -> Outcome<Value<'_>> {
        let Column { values, type_, is_padded } = &self.0[&column];
        let whole = |number: i128| Value::Exact(number.into());
        let moment = |is_infinite: bool, time: i128| {
            Value::Nanoseconds(if is_infinite { time.signum() * INFINITY } else { time })
        };
        Ok(match values.data_type() {
            _ if values.is_null(row) || values.data_type().is_null() => Value::Null,
            // All that can be asked is whether it is null.
            _ if *type_ == Type::Other => Value::Boolean(true),
            DataType::Boolean => Value::Boolean(values.as_boolean().value(row)),
            DataType::Int16 => whole(values.as_primitive::<Int16Type>().value(row).into()),
            DataType::Int32 => whole(values.as_primitive::<Int32Type>().value(row).into()),
            DataType::Int64 => whole(values.as_primitive::<Int64Type>().value(row).into()),
            DataType::UInt64 => whole(values.as_primitive::<UInt64Type>().value(row).into()),
            // By its shortest digits, so that the column's 0.1 equals the condition's.
            DataType::Float32 => {
                Value::Float(values.as_primitive::<Float32Type>().value(row).to_string().parse().unwrap_or(f64::NAN))
            }
            DataType::Float64 => Value::Float(values.as_primitive::<Float64Type>().value(row)),
            DataType::Decimal128(_, scale) => match values.as_primitive::<Decimal128Type>().value(row) {
                special::DECIMAL_NAN => Value::Float(f64::NAN),
                unscaled => {
                    Value::Exact(Fraction::decimal(unscaled, *scale as u32).ok_or("the number has over 38 digits")?)
                }
            },
            DataType::Date32 => {
                let days = values.as_primitive::<Date32Type>().value(row);
                moment(days.unsigned_abs() == DATE_INFINITY as u32, i128::from(days) * DAY)
            }
            DataType::Time64(Nanosecond) => {
                moment(false, values.as_primitive::<Time64NanosecondType>().value(row).into())
            }
            DataType::Time64(_) => {
                moment(false, i128::from(values.as_primitive::<Time64MicrosecondType>().value(row)) * 1000)
            }
            DataType::Timestamp(Nanosecond, _) => {
                moment(false, values.as_primitive::<TimestampNanosecondType>().value(row).into())
            }
            DataType::Timestamp(..) => {
                let packed = values.as_primitive::<TimestampMicrosecondType>().value(row);
                moment(packed.unsigned_abs() == TIMESTAMP_INFINITY as u64, scalar::unpack_timestamp(packed) * 1000)
            }
            _ => match values.as_string_opt::<i32>().ok_or("an expression cannot read this type")?.value(row) {
                text if *type_ == Type::Number => Value::number(text)?,
                text if *is_padded => Value::Text(text.trim_end_matches(' ').into()),
                text => Value::Text(text.into()),
            },
        })
    }
}

/// A column of `field`, which is one that [`text::declared_field`] gave. It is null where `is_wanted` is not so.
pub fn compute(
    program: &Program,
    field: &Field,
    batch: &RecordBatch,
    is_wanted: impl Fn(usize) -> bool,
) -> Result<ArrayRef> {
    let cells = Cells::new(program, batch)?;
    let values = (0..batch.num_rows()).map(|row| match is_wanted(row) {
        true => program.evaluate(&|column| cells.get(column, row)),
        false => Ok(Value::Null),
    });
    let time = |value: Value| if let Value::Nanoseconds(time) = value { time } else { 0 };
    match field.data_type() {
        DataType::Int64 => primitive::<Int64Type>(field, values, |value| value.whole()),
        DataType::Float64 => primitive::<Float64Type>(field, values, |value| value.double()),
        DataType::Date32 => primitive::<Date32Type>(field, values, |value| match time(value) {
            time if time.abs() == INFINITY => Ok(time.signum() as i32 * DATE_INFINITY),
            time => i32::try_from(time / DAY).map_err(|_| "the date is too far away".into()),
        }),
        DataType::Timestamp(..) => primitive::<TimestampMicrosecondType>(field, values, |value| match time(value) {
            time if time.abs() == INFINITY => Ok(time.signum() as i64 * TIMESTAMP_INFINITY),
            time if time % 1000 != 0 => Err("the time has nanoseconds; use date_trunc, or declare it as string".into()),
            time => scalar::pack_timestamp(time / 1000).ok_or("the time is too far away".into()),
        }),
        _ => {
            let texts = values.enumerate().map(|(row, value)| {
                value.and_then(|value| value.into_text(program.type_)).map_err(|problem| RowError::new(row, problem))
            });
            Ok(text::parse(field, &texts.collect::<Result<StringArray, _>>()?)?)
        }
    }
}

fn primitive<'a, T: ArrowPrimitiveType>(
    field: &Field,
    values: impl Iterator<Item = Outcome<Value<'a>>>,
    convert: impl Fn(Value) -> Outcome<T::Native>,
) -> Result<ArrayRef> {
    let cell = |(row, value): (usize, Outcome<Value>)| {
        let converted = value.and_then(|it| if matches!(it, Value::Null) { Ok(None) } else { convert(it).map(Some) });
        converted.map_err(|problem| RowError::new(row, problem))
    };
    let column = values.enumerate().map(cell).collect::<Result<PrimitiveArray<T>, _>>()?;
    Ok(Arc::new(column.with_data_type(field.data_type().clone())))
}
