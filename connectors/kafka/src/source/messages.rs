//! From messages of JSON to rows. Declared members become columns; with none declared, the whole message is one.

use std::{
    borrow::Cow,
    collections::{BTreeSet, HashMap},
    fmt,
    sync::Arc,
};

use anyhow::{Result, bail};
use arrow_array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datakit_connector::{Message, RowError, limits, table, text, types};
use rdkafka::{Message as _, message::BorrowedMessage};
use serde::{
    Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

pub const KEY: &str = "_key";
const OWN: [&str; 4] = ["_partition", "_offset", "_timestamp", KEY];
const MOST_NAMED: usize = 20;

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
    /// Where each member goes. It is empty if the whole message goes into `value`.
    members: HashMap<String, usize>,
    skips_invalid: bool,
    rows: Vec<Row>,
    bytes: usize,
    /// How many since the last note, and the first.
    skipped: Option<(u64, String)>,
    has_tombstones: bool,
    has_binary_keys: bool,
    undeclared: BTreeSet<String>,
}

impl Rows {
    pub fn new<'a>(topic: &str, declared: impl Iterator<Item = &'a (String, String)>, skips_invalid: bool) -> Rows {
        let (mut fields, mut members) = (Vec::new(), HashMap::new());
        for (name, type_) in declared.filter(|(name, _)| !OWN.contains(&name.as_str())) {
            members.entry(name.clone()).or_insert_with(|| {
                fields.push(
                    text::declared_field(name, type_, true).unwrap_or_else(|| types::named_field(name, "string")),
                );
                fields.len() - 1
            });
        }
        fields.extend(members.is_empty().then(|| types::named_field("value", "json")));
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
        let (rows, bytes, skipped, has_tombstones, has_binary_keys, undeclared) = Default::default();
        let topic = topic.into();
        Rows {
            topic,
            schema,
            members,
            skips_invalid,
            rows,
            bytes,
            skipped,
            has_tombstones,
            has_binary_keys,
            undeclared,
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
        let cells = match message.payload() {
            None if self.members.is_empty() => vec![None],
            None => {
                self.has_tombstones = true;
                return Ok(());
            }
            Some(payload) => match self.cells(payload) {
                Ok(cells) => cells,
                Err(problem) => return self.refuse(partition, offset, &problem),
            },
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
        let undeclared = Vec::from_iter(self.undeclared.iter().map(String::as_str)).join(", ");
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
    fn cells(&mut self, payload: &[u8]) -> Result<Vec<Option<String>>, String> {
        let json = str::from_utf8(payload).map_err(|_| "the message is not UTF-8")?;
        let json = json.strip_prefix('\u{feff}').unwrap_or(json);
        let whole: &RawValue =
            serde_json::from_str(json).map_err(|error| format!("the message is not JSON: {error}"))?;
        if self.members.is_empty() {
            return Ok(vec![Some(whole.get().into())]);
        }
        let members = serde_json::Deserializer::from_str(json).deserialize_map(Members);
        let mut cells = vec![None; self.members.len()];
        for (name, value) in members.map_err(|_| "the message is not a JSON object")? {
            let Some(&index) = self.members.get(name.as_ref()) else {
                if self.undeclared.len() < MOST_NAMED && !table::is_internal(&name) {
                    self.undeclared.insert(name[..name.floor_char_boundary(64)].into());
                }
                continue;
            };
            let cell = match value.get() {
                "null" => None,
                raw if raw.starts_with('"') && types::name(self.schema.field(index)) != "json" => {
                    Some(serde_json::from_str(raw).map_err(|_| format!("member {name:?} is not valid text"))?)
                }
                raw => Some(raw.to_string()),
            };
            if cells[index].replace(cell).is_some() {
                return Err(format!("the message has {name:?} twice"));
            }
        }
        Ok(cells.into_iter().map(Option::flatten).collect())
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

/// Keeps members that come twice, and the very digits of numbers.
struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(Cow<'a, str>, &'a RawValue)>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
