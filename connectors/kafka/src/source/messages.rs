//! From messages of JSON to rows. Declared members become columns; with none declared, the whole message is one.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Result, bail};
use arrow_array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datakit_connector::{Message, RowError, limits, table, text, types};
use rdkafka::{Message as _, message::BorrowedMessage};
use serde_json::value::RawValue;

use super::members::{Content, Matcher};

pub const KEY: &str = "_key";
const OWN: [&str; 4] = ["_partition", "_offset", "_timestamp", KEY];

struct Row {
    partition: i32,
    offset: i64,
    time: Option<i64>,
    key: Option<String>,
    cells: Vec<Option<String>>,
}

/// The rows of one topic that have not been sent yet.
pub struct Rows {
    pub topic: String,
    pub schema: SchemaRef,
    /// None if the whole message goes into `value`.
    matcher: Option<Matcher>,
    skips_invalid: bool,
    rows: Vec<Row>,
    bytes: usize,
    /// How many since the last note, and the first.
    skipped: Option<(u64, String)>,
    has_tombstones: bool,
    has_binary_keys: bool,
}

impl Rows {
    pub fn new<'a>(topic: &str, declared: impl Iterator<Item = &'a (String, String)>, skips_invalid: bool) -> Rows {
        let mut seen = BTreeSet::new();
        let declared = declared.filter(|(name, _)| !OWN.contains(&name.as_str()) && seen.insert(name.clone()));
        let mut fields = Vec::from_iter(declared.map(|(name, type_)| {
            text::declared_field(name, type_, true).unwrap_or_else(|| types::named_field(name, "string"))
        }));
        let matcher = (!fields.is_empty()).then(|| Matcher::new(fields.clone()));
        fields.extend(matcher.is_none().then(|| types::named_field("value", "json")));
        let types = [
            DataType::Int32,
            DataType::Int64,
            DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            DataType::Utf8,
        ];
        let mut own = Vec::from_iter(OWN.into_iter().zip(types).map(|(name, type_)| Field::new(name, type_, true)));
        own[..2].iter_mut().for_each(|field| _ = field.metadata_mut().insert(table::ROW_NAME, "true"));
        let metadata = [(table::NAME, topic), (table::BUILT_IN, "true"), (table::INCREMENTAL, "true")];
        let schema = Arc::new(Schema::new_with_metadata([fields, own].concat(), metadata));
        Rows {
            topic: topic.into(),
            schema,
            matcher,
            skips_invalid,
            rows: Vec::new(),
            bytes: 0,
            skipped: None,
            has_tombstones: false,
            has_binary_keys: false,
        }
    }

    pub fn resume_from(&mut self, cursor: String) {
        Arc::make_mut(&mut self.schema).metadata.insert(table::RESUMES_FROM, cursor);
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= limits::BATCH_BYTES || self.rows.len() >= limits::BATCH_ROWS
    }

    pub fn push(&mut self, message: &BorrowedMessage) -> Result<()> {
        let (partition, offset) = (message.partition(), message.offset());
        let content = match message.payload() {
            None if self.matcher.is_none() => Ok(Content::Cells(vec![None])),
            None => Ok(Content::Tombstone),
            Some(payload) => self.content(payload),
        };
        let cells = match content {
            Ok(Content::Cells(cells)) => cells,
            Ok(Content::Tombstone) => {
                self.has_tombstones = true;
                return Ok(());
            }
            // Every message of the topic is one, so to skip them would be to copy nothing.
            Ok(Content::Debezium) => bail!(
                "topic {:?}, partition {partition}, offset {offset}: the message is Debezium's envelope, and envelope: \
                 debezium is not supported yet; declare op as string and before and after as json, or have Debezium \
                 unwrap it with ExtractNewRecordState",
                self.topic
            ),
            Err(problem) => return self.refuse(partition, offset, &problem),
        };
        let key = message.key().map(|key| {
            str::from_utf8(key).ok().filter(|key| !key.contains('\0')).map_or_else(
                || {
                    self.has_binary_keys = true;
                    String::from_iter(
                        ["\\x".to_string()].into_iter().chain(key.iter().map(|byte| format!("{byte:02x}"))),
                    )
                },
                String::from,
            )
        });
        self.bytes += message.payload_len() + message.key_len();
        self.rows.push(Row { partition, offset, time: message.timestamp().to_millis(), key, cells });
        Ok(())
    }

    pub fn finish(&mut self) -> Result<Option<Message>> {
        let mut rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        let mut columns = match self.parse(&rows) {
            Ok(columns) => columns,
            Err(_) => {
                let mut valid = Vec::new();
                for row in rows {
                    match self.parse(std::slice::from_ref(&row)) {
                        Ok(_) => valid.push(row),
                        Err(problem) => self.refuse(row.partition, row.offset, &problem)?,
                    }
                }
                rows = valid;
                self.parse(&rows).map_err(anyhow::Error::msg)?
            }
        };
        let times = rows.iter().map(|row| row.time?.checked_mul(1000));
        let own: [ArrayRef; OWN.len()] = [
            Arc::new(Int32Array::from_iter_values(rows.iter().map(|row| row.partition))),
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.offset))),
            Arc::new(TimestampMicrosecondArray::from_iter(times).with_timezone("UTC")),
            Arc::new(StringArray::from_iter(rows.iter().map(|row| row.key.as_deref()))),
        ];
        columns.extend(own);
        Ok((!rows.is_empty())
            .then(|| RecordBatch::try_new(self.schema.clone(), columns))
            .transpose()?
            .map(Message::Rows))
    }

    pub fn notes(&mut self) -> Vec<Message> {
        let undeclared = self.matcher.as_ref().map(Matcher::undeclared).unwrap_or_default();
        let notes = [
            self.skipped
                .take()
                .map(|(count, first)| format!("skipped messages that do not parse: {count}; the first is at {first}")),
            self.has_tombstones.then(|| "passed over messages with no value (tombstones)".into()),
            self.has_binary_keys.then(|| format!("a key that is not text is in {KEY} as \\x and hexadecimal")),
            (!undeclared.is_empty()).then(|| format!("left out members that no schema declares: {undeclared}")),
        ];
        notes.into_iter().flatten().map(|note| Message::Note(format!("topic {}: {note}", self.topic))).collect()
    }

    fn refuse(&mut self, partition: i32, offset: i64, problem: &str) -> Result<()> {
        let what = format!("partition {partition}, offset {offset}: {problem}");
        if !self.skips_invalid {
            bail!(
                "topic {:?}, {what}; to go on without such messages, set skip_invalid: true in the Store",
                self.topic
            );
        }
        self.skipped.get_or_insert((0, what)).0 += 1;
        Ok(())
    }

    /// Errors quote nothing of the message.
    fn content(&mut self, payload: &[u8]) -> Result<Content, String> {
        let json = str::from_utf8(payload).map_err(|_| "the message is not UTF-8")?;
        let json = json.strip_prefix('\u{feff}').unwrap_or(json);
        let whole: &RawValue =
            serde_json::from_str(json).map_err(|error| format!("the message is not JSON: {error}"))?;
        match &mut self.matcher {
            Some(matcher) => matcher.content(whole),
            None => Ok(Content::Cells(vec![Some(whole.get().into())])),
        }
    }

    fn parse(&self, rows: &[Row]) -> Result<Vec<ArrayRef>, String> {
        let fields = &self.schema.fields()[..self.schema.fields().len() - OWN.len()];
        let column = |(index, field): (usize, &Arc<Field>)| {
            let texts = StringArray::from_iter(rows.iter().map(|row| row.cells[index].as_deref()));
            text::parse(field, &texts)
                .map_err(|RowError { problem, .. }| format!("column {:?}: {problem}", field.name()))
        };
        fields.iter().enumerate().map(column).collect()
    }
}
