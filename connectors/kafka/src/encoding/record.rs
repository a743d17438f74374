//! A record with a schema, as Avro in a registry's framing, or as JSON in Kafka Connect's envelope.

use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use apache_avro::{BigDecimal, Decimal, Schema, types::Value, writer::datum::GenericDatumWriter};
use arrow_array::{Array, RecordBatch, cast::AsArray, types::*};
use arrow_schema::{DataType::*, Field, FieldRef, TimeUnit::Microsecond};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::{Error, RowError, text, types};
use datakit_spec::calendar;
use serde_json::{Value as Json, json};

use crate::{
    registry::{MAGIC, Registry},
    schemas::connect,
};

/// One type, in both languages.
#[derive(Clone)]
pub struct Shape {
    avro: Json,
    connect: Json,
}

impl Shape {
    /// Every member may be null, so that one can be added or dropped whatever compatibility the registry asks for.
    pub fn record<'a>(name: &str, fields: impl IntoIterator<Item = &'a FieldRef>) -> Shape {
        Shape::of_members(name, fields.into_iter().map(|field| (field.name().as_str(), Shape::of(field))).collect())
    }

    pub fn of_members(name: &str, members: Vec<(&str, Shape)>) -> Shape {
        let of_avro =
            members.iter().map(|(name, it)| json!({"name": name, "type": ["null", it.avro], "default": null}));
        let of_connect = members.iter().map(|(name, it)| {
            let mut member = it.connect.clone();
            (member["field"], member["optional"]) = (json!(name), json!(true));
            member
        });
        Shape {
            avro: json!({"type": "record", "name": name, "fields": Vec::from_iter(of_avro)}),
            connect: json!({"type": "struct", "name": name, "optional": false, "fields": Vec::from_iter(of_connect)}),
        }
    }

    /// For the second use of a record, which Avro defines only once.
    pub fn again(&self) -> Shape {
        Shape { avro: self.avro["name"].clone(), connect: self.connect.clone() }
    }

    /// For a plain field.
    pub fn of(field: &Field) -> Shape {
        let plain = |avro: &str, connect: &str| (json!(avro), json!({"type": connect}));
        let named =
            |type_: &str, name: &str| json!({"type": type_, "name": format!("io.debezium.{name}"), "version": 1});
        let logical = |type_: &str, name: &str| json!({"type": type_, "logicalType": name});
        let (avro, connect) = match (field.data_type(), types::name(field)) {
            (Boolean, _) => plain("boolean", "boolean"),
            (Int16, _) => (json!({"type": "int", "connect.type": "int16"}), json!({"type": "int16"})),
            (Int32, _) => plain("int", "int32"),
            (Int64, _) => plain("long", "int64"),
            (Float32, _) => plain("float", "float"),
            (Float64, _) => plain("double", "double"),
            (Binary, _) => plain("bytes", "bytes"),
            (UInt64, _) => return Shape::of(&Field::new("", Decimal128(20, 0), true)),
            (Decimal128(digits, scale), _) => (
                json!({"type": "bytes", "logicalType": "decimal", "precision": digits, "scale": scale}),
                json!({"type": "bytes", "name": connect::DECIMAL, "version": 1,
                       "parameters": {"scale": scale.to_string(), connect::PRECISION: digits.to_string()}}),
            ),
            (FixedSizeBinary(_), _) => (logical("string", "uuid"), named("string", "data.Uuid")),
            (Date32, _) => (logical("int", "date"), named("int32", "time.Date")),
            (Time64(Microsecond), _) => (logical("long", "time-micros"), named("int64", "time.MicroTime")),
            (Timestamp(Microsecond, None), _) => {
                (logical("long", "local-timestamp-micros"), named("int64", "time.MicroTimestamp"))
            }
            (Timestamp(Microsecond, Some(_)), _) => {
                (logical("long", "timestamp-micros"), named("string", "time.ZonedTimestamp"))
            }
            (List(item), _) => {
                let Shape { avro, mut connect } = Shape::of(item);
                connect["optional"] = json!(true);
                (json!({"type": "array", "items": ["null", avro]}), json!({"type": "array", "items": connect}))
            }
            (Struct(_) | Map(..), _) | (_, "json") => {
                (json!({"type": "string", "connect.name": "io.debezium.data.Json"}), named("string", "data.Json"))
            }
            _ => plain("string", "string"),
        };
        Shape { avro, connect }
    }
}

/// Some columns of a row of plain ones, as [`Shape::record`] describes them.
pub fn row(rows: &RecordBatch, columns: &[usize], row: usize) -> Result<Value> {
    let member = |index: &usize| {
        let field = rows.schema_ref().field(*index);
        let value =
            cell(field, rows.column(*index), row).map_err(|error| Error::in_column(error, rows, field.name()))?;
        Ok((field.name().clone(), value))
    };
    columns.iter().map(member).collect::<Result<_>>().map(Value::Record)
}

fn cell(field: &Field, column: &dyn Array, row: usize) -> Result<Value, RowError> {
    let decimal = |digits: i128| {
        let bytes = BigDecimal::from(digits).into_bigint_and_scale().0.to_signed_bytes_be();
        Value::Decimal(Decimal::new(bytes).expect("zero too has a byte"))
    };
    let microseconds = || column.as_primitive::<TimestampMicrosecondType>().value(row);
    Ok(Some(match column.data_type() {
        _ if column.is_null(row) => return Ok(None::<bool>.into()),
        Boolean => column.as_boolean().value(row).into(),
        Int16 => i32::from(column.as_primitive::<Int16Type>().value(row)).into(),
        Int32 => column.as_primitive::<Int32Type>().value(row).into(),
        Int64 => column.as_primitive::<Int64Type>().value(row).into(),
        Float32 => column.as_primitive::<Float32Type>().value(row).into(),
        Float64 => column.as_primitive::<Float64Type>().value(row).into(),
        Binary => column.as_binary::<i32>().value(row).into(),
        UInt64 => decimal(column.as_primitive::<UInt64Type>().value(row).into()),
        Decimal128(..) => decimal(column.as_primitive::<Decimal128Type>().value(row)),
        Date32 => Value::Date(column.as_primitive::<Date32Type>().value(row)),
        Time64(Microsecond) => Value::TimeMicros(column.as_primitive::<Time64MicrosecondType>().value(row)),
        Timestamp(Microsecond, None) => Value::LocalTimestampMicros(microseconds()),
        Timestamp(Microsecond, Some(_)) => Value::TimestampMicros(microseconds()),
        List(item) => {
            let items = column.as_list::<i32>().value(row);
            let each =
                (0..items.len()).map(|index| cell(item, &items, index).map_err(|error| RowError { row, ..error }));
            Value::Array(each.collect::<Result<_, _>>()?)
        }
        _ => {
            let mut text = String::new();
            text::write_text(field, column, row, &mut text).map(|()| Value::String(text))?
        }
    })
    .into())
}

pub enum Format {
    Avro {
        id: u32,
        writer: GenericDatumWriter<'static>,
    },
    /// All of the envelope that comes before the payload.
    Connect(String),
}

impl Format {
    /// Avro, if there is a registry. It blocks.
    pub fn new(registry: Option<&Registry>, subject: &str, shape: &Shape) -> Result<Format> {
        let Some(registry) = registry else {
            return Ok(Format::Connect(format!("{{\"schema\":{},\"payload\":", shape.connect)));
        };
        check_names(&shape.avro)?;
        // The library's writer borrows it, and a process meets few.
        let schema = Box::leak(Box::new(Schema::parse(shape.avro.clone())?));
        let writer = GenericDatumWriter::builder(schema).validate(false).build()?;
        Ok(Format::Avro { id: registry.register(subject, &shape.avro)?, writer })
    }

    pub fn encode(&self, record: &Value) -> Result<Vec<u8>> {
        match self {
            Format::Avro { id, writer } => {
                let mut message = [&[MAGIC][..], &id.to_be_bytes()].concat();
                // The library's error would quote the row.
                writer.write_value_ref(&mut message, record).ok().context("a row does not fit its Avro schema")?;
                Ok(message)
            }
            Format::Connect(start) => {
                let mut json = start.clone();
                write_json(record, &mut json)?;
                Ok((json + "}").into())
            }
        }
    }
}

fn check_names(avro: &Json) -> Result<()> {
    for field in avro["fields"].as_array().into_iter().flatten() {
        let name = field["name"].as_str().unwrap_or_default();
        let is_word = name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
        ensure!(
            is_word && name.starts_with(|it: char| !it.is_ascii_digit()),
            "column {name:?}: Avro allows only letters, digits and _ in a name; rename it in the output's schema"
        );
        check_names(&field["type"][1])?;
    }
    Ok(())
}

/// As Connect's JSON converter does.
fn write_json(value: &Value, out: &mut String) -> Result<()> {
    match value {
        Value::Null => *out += "null",
        Value::Union(_, inner) => write_json(inner, out)?,
        Value::Boolean(flag) => write!(out, "{flag}")?,
        Value::Int(number) | Value::Date(number) => write!(out, "{number}")?,
        Value::Long(number) | Value::TimeMicros(number) | Value::LocalTimestampMicros(number) => {
            write!(out, "{number}")?
        }
        Value::Float(number) if number.is_finite() => write!(out, "{number:?}")?,
        Value::Float(number) => write_json(&Value::Double((*number).into()), out)?,
        Value::Double(number) if number.is_finite() => write!(out, "{number:?}")?,
        Value::Double(number) => text::write_json_string(&number.to_string().replace("inf", "Infinity"), out),
        Value::String(text) => text::write_json_string(text, out),
        Value::Bytes(bytes) => text::write_json_string(&BASE64_STANDARD.encode(bytes), out),
        Value::Decimal(digits) => write_json(&Value::Bytes(digits.try_into()?), out)?,
        Value::TimestampMicros(time) => {
            out.push('"');
            calendar::write_timestamp(i128::from(*time) * 1000, true, out);
            out.push('"');
        }
        Value::Array(items) => {
            out.push('[');
            for (index, item) in items.iter().enumerate() {
                out.extend((index > 0).then_some(','));
                write_json(item, out)?;
            }
            out.push(']');
        }
        Value::Record(members) => {
            out.push('{');
            for (index, (name, value)) in members.iter().enumerate() {
                out.extend((index > 0).then_some(','));
                text::write_json_string(name, out);
                out.push(':');
                write_json(value, out)?;
            }
            out.push('}');
        }
        _ => bail!("a value has no form in Connect's JSON"),
    }
    Ok(())
}
