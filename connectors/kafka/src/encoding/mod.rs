//! From rows to messages: JSON or a registry's Avro, bare or in Debezium's envelope.

pub mod debezium;
mod record;

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{Array, RecordBatch, cast::AsArray};
use arrow_schema::SchemaRef;
use datakit_connector::{
    Error,
    changes::{self, Changes, Operation},
    plain, table, text,
};
use rdkafka::message::{Header, OwnedHeaders};
use serde_json::Value;

use self::record::{Format, Shape};
use crate::{
    own_columns::{HEADERS, KEY, original_bytes},
    producer::{Outgoing, Producer},
    registry::Registry,
};

/// How an output's messages are written.
#[derive(Clone)]
pub struct Style {
    /// Set for Avro.
    pub registry: Option<Arc<Registry>>,
    pub is_debezium: bool,
}

/// For the rows of one schema, in one topic.
pub struct Encoder {
    pub schema: SchemaRef,
    topic: String,
    form: Form,
}

enum Form {
    Json,
    Avro(Format),
    Debezium(Box<debezium::Envelopes>),
}

impl Encoder {
    /// It registers the schemas, and blocks.
    pub fn new(Style { registry, is_debezium }: &Style, topic: &str, schema: &SchemaRef) -> Result<Encoder> {
        let plain = plain::schema(schema);
        let form = match registry {
            _ if *is_debezium => Form::Debezium(debezium::Envelopes::new(registry.as_deref(), topic, &plain)?.into()),
            Some(registry) => Form::Avro(Format::new(
                Some(registry),
                &format!("{topic}-value"),
                &Shape::record("Row", plain.fields()),
            )?),
            None => Form::Json,
        };
        Ok(Encoder { schema: schema.clone(), topic: topic.into(), form })
    }

    /// Gives the size of the messages.
    pub fn send(&self, producer: &Producer, rows: &RecordBatch) -> Result<usize> {
        let (topic, rows) = (&self.topic, plain::batch(rows, &plain::schema(rows.schema_ref()))?);
        let changes = changes::are_changes(rows.schema_ref()).then(|| Changes::new(rows.clone())).transpose()?;
        if let Form::Debezium(envelopes) = &self.form {
            return envelopes.send(producer, &rows, changes.as_ref());
        }
        let (all, fields) = (Vec::from_iter(0..rows.num_columns()), rows.schema_ref().fields());
        let mut key_columns = Vec::from_iter(all.iter().copied().filter(|index| table::is_key(&fields[*index])));
        key_columns.extend(rows.schema_ref().index_of(KEY).ok().filter(|_| key_columns.is_empty()));
        let (partitions, mut bytes) = (producer.partitions(topic, false)?, 0);
        if matches!(self.form, Form::Avro(_)) {
            datakit_connector::special::check(&rows, "Avro", false)?;
        }
        for row in 0..rows.num_rows() {
            let value = match &self.form {
                Form::Avro(format) => format.encode(&record::row(&rows, &all, row)?)?,
                _ => {
                    let mut json = String::new();
                    plain::write_json_object(&rows, &all, row, &mut json).map(|()| json.into())?
                }
            };
            bytes += value.len();
            let message = Outgoing { topic, value: Some(&value), ..Outgoing::default() };
            // Whoever reads only one partition has to hear of it too.
            if changes.as_ref().is_some_and(|changes| changes.operation(row) == Operation::Truncate) {
                (0..partitions).try_for_each(|it| {
                    producer.send(Outgoing { partition: Some(it), key: Some(b"{}"), ..message.clone() })
                })?;
                continue;
            }
            let key = key_of(&rows, &key_columns, row)?;
            producer.send(Outgoing { key: key.as_deref(), headers: headers_of(&rows, row), ..message })?;
        }
        Ok(bytes)
    }
}

fn key_of(rows: &RecordBatch, columns: &[usize], row: usize) -> Result<Option<Vec<u8>>> {
    let (mut key, fields) = (String::new(), rows.schema_ref().fields());
    match *columns {
        [] => return Ok(None),
        [only] if rows.column(only).is_null(row) => return Ok(None),
        [only] => text::write_text(&fields[only], rows.column(only), row, &mut key)
            .map_err(|error| Error::in_column(error, rows, fields[only].name()))?,
        _ => plain::write_json_object(rows, columns, row, &mut key)?,
    }
    let is_from_topic = matches!(*columns, [only] if fields[only].name() == KEY);
    Ok(Some(if is_from_topic { original_bytes(&key) } else { key.into() }))
}

/// Those that a topic gave the row.
fn headers_of(rows: &RecordBatch, row: usize) -> Option<OwnedHeaders> {
    let column = rows.column_by_name(HEADERS)?.as_string_opt::<i32>().filter(|column| column.is_valid(row))?;
    let Value::Object(all) = serde_json::from_str(column.value(row)).ok()? else { return None };
    let values = all.iter().flat_map(|(key, it)| {
        it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice).iter().map(move |it| (key, it))
    });
    Some(values.fold(OwnedHeaders::new(), |headers, (key, value)| {
        headers.insert(Header { key, value: value.as_str().map(original_bytes).as_ref() })
    }))
}
