//! Rows and change records, as Debezium would send them.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, bail};
use apache_avro::types::Value;
use arrow_array::{RecordBatch, cast::AsArray, types::Int64Type};
use arrow_schema::{DataType, Field, Schema};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::{
    changes::{self, Changes, Operation},
    special, table,
};
use rdkafka::message::{Header, OwnedHeaders};

use super::record::{self, Format, Shape};
use crate::{
    producer::{Outgoing, Producer},
    registry::Registry,
};

/// In the place of a large value that an update left alone.
pub const UNAVAILABLE: &str = "__debezium_unavailable_value";
/// On each partition's message of one truncate: what tells it from other truncates. It is stored.
pub const TRUNCATE_HEADER: &str = "datakit.truncate";

pub fn unavailable_bytes() -> String {
    BASE64_STANDARD.encode(UNAVAILABLE)
}

pub struct Envelopes {
    topic: String,
    /// The positions of the table's own columns.
    columns: Vec<usize>,
    key: Option<(Vec<usize>, Format)>,
    value: Format,
}

impl Envelopes {
    /// `schema` is plain. It blocks.
    pub fn new(registry: Option<&Registry>, topic: &str, schema: &Schema) -> Result<Envelopes> {
        let fields = schema.fields();
        let is_own =
            |name: &str| !(table::is_internal(name) || (changes::are_changes(schema) && changes::is_own_column(name)));
        let columns = Vec::from_iter((0..fields.len()).filter(|index| is_own(fields[*index].name())));
        let key = Vec::from_iter(columns.iter().copied().filter(|index| table::is_key(&fields[*index])));
        let record = |name, columns: &[usize]| Shape::record(name, columns.iter().map(|index| &fields[*index]));
        let [text, number] = [DataType::Utf8, DataType::Int64].map(|type_| Shape::of(&Field::new("", type_, true)));
        let source = [("connector", &text), ("table", &text), ("ts_ms", &number), ("ts_us", &number), ("lsn", &number)];
        let source = Shape::of_members("Source", source.into_iter().map(|(name, it)| (name, it.clone())).collect());
        let row = record("Value", &columns);
        let members =
            vec![("before", row.clone()), ("after", row.again()), ("source", source), ("op", text), ("ts_ms", number)];
        let key_format =
            (!key.is_empty()).then(|| Format::new(registry, &format!("{topic}-key"), &record("Key", &key)));
        Ok(Envelopes {
            topic: topic.into(),
            value: Format::new(registry, &format!("{topic}-value"), &Shape::of_members("Envelope", members))?,
            key: key_format.transpose()?.map(|format| (key, format)),
            columns,
        })
    }

    /// Rows that are no `changes` are sent as those of a snapshot. Gives the size of the messages.
    pub fn send(&self, producer: &Producer, rows: &RecordBatch, changes: Option<&Changes>) -> Result<usize> {
        special::check(rows, "Debezium's envelope", false)?;
        let (now, mut bytes) = (SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros() as i64, 0);
        for row in 0..rows.num_rows() {
            let operation = changes.map_or(Operation::Insert, |changes| changes.operation(row));
            let op = match operation {
                Operation::Insert if changes.is_none_or(Changes::is_copy) => "r",
                Operation::Insert => "c",
                Operation::Update => "u",
                Operation::Delete => "d",
                Operation::Truncate => "t",
            };
            let time = changes.map(Changes::times).transpose()?.map_or(now, |times| times.value(row));
            let lsn = changes
                .and_then(|_| Some(rows.column_by_name(changes::LSN)?.as_primitive_opt::<Int64Type>()?.value(row)));
            let source = record([
                ("connector", Some("datakit").into()),
                ("table", Some(table::name(rows.schema_ref())?).into()),
                ("ts_ms", Some(time.div_euclid(1000)).into()),
                ("ts_us", Some(time).into()),
                ("lsn", lsn.into()),
            ]);
            let values = (operation != Operation::Truncate).then(|| self.row(rows, changes, row)).transpose()?;
            let (before, after) = if operation.has_row() { (None, values) } else { (values, None) };
            let value = self.value.encode(&record([
                ("before", before.into()),
                ("after", after.into()),
                ("source", Some(source).into()),
                ("op", Some(op).into()),
                ("ts_ms", Some(now / 1000).into()),
            ]))?;
            bytes += value.len();
            let message = Outgoing { topic: &self.topic, value: Some(&value), ..Outgoing::default() };
            if operation == Operation::Truncate {
                self.truncate(producer, message, &format!("{now}.{row}"))?;
                continue;
            }
            let key = self
                .key
                .as_ref()
                .map(|(columns, format)| format.encode(&record::row(rows, columns, row)?))
                .transpose()?;
            let message = Outgoing { key: key.as_deref(), ..message };
            producer.send(message.clone())?;
            // So that compaction can forget the key.
            if operation == Operation::Delete && key.is_some() {
                producer.send(Outgoing { value: None, ..message })?;
            }
        }
        Ok(bytes)
    }

    fn row(&self, rows: &RecordBatch, changes: Option<&Changes>, row: usize) -> Result<Value> {
        let mut values = record::row(rows, &self.columns, row)?;
        let Value::Record(members) = &mut values else { bail!("a row is no record") };
        let unchanged = changes.map(|changes| changes.unchanged(row)).transpose()?.unwrap_or_default();
        for ((_, value), index) in members.iter_mut().zip(&self.columns).filter(|(it, _)| unchanged.contains(&it.0)) {
            let field = rows.schema_ref().field(*index);
            match placeholder(field.data_type()) {
                Some(placeholder) => *value = Some(placeholder).into(),
                // The table did not have it yet.
                None if field.metadata().contains_key(table::ADDED_LATER) => {}
                None => bail!(
                    "column {:?}: the log lacks a large value, and Debezium has no way to say so of its type; set REPLICA \
                     IDENTITY FULL on the table, and run: kubectl dk run --reload",
                    field.name()
                ),
            }
        }
        Ok(values)
    }

    /// Few consumers expect one, and Debezium starts a topic with none, so one that has had no message gets none.
    fn truncate(&self, producer: &Producer, message: Outgoing, id: &str) -> Result<()> {
        let partitions = producer.partitions(&self.topic, false)?;
        if producer.is_unused(&self.topic)? {
            return Ok(());
        }
        let headers = Some(OwnedHeaders::new().insert(Header { key: TRUNCATE_HEADER, value: Some(id) }));
        let message = Outgoing { key: Some(b"{}"), headers, ..message };
        (0..partitions)
            .try_for_each(|partition| producer.send(Outgoing { partition: Some(partition), ..message.clone() }))
    }
}

fn record<const N: usize>(members: [(&str, Value); N]) -> Value {
    Value::Record(members.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

fn placeholder(type_: &DataType) -> Option<Value> {
    let each_byte =
        |value: fn(u8) -> Value| Value::Array(UNAVAILABLE.bytes().map(|byte| Some(value(byte)).into()).collect());
    Some(match type_ {
        DataType::Utf8 | DataType::Struct(_) | DataType::Map(..) => UNAVAILABLE.into(),
        DataType::Binary => UNAVAILABLE.as_bytes().into(),
        DataType::List(item) if *item.data_type() == DataType::Int32 => each_byte(|byte| Value::Int(byte.into())),
        DataType::List(item) if *item.data_type() == DataType::Int64 => each_byte(|byte| Value::Long(byte.into())),
        DataType::List(item) => Value::Array(vec![Some(placeholder(item.data_type())?).into()]),
        _ => return None,
    })
}
