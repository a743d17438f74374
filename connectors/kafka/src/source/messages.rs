//! From messages to rows, or to change records.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use arrow_array::{ArrayRef, RecordBatch, StringArray, builder::StringBuilder};
use arrow_schema::{Field, SchemaRef};
use datakit_connector::{
    Error, Message, RowError,
    changes::{Operation, OwnColumns, Place},
    limits, table, text, types,
};
use rdkafka::{Message as _, message::BorrowedMessage};

use super::{
    Options, changes,
    columns::Columns,
    decoding::{Decoder, Failure, NEEDS_REGISTRY},
    members::{Cell, Entries, Matcher, entries_of},
    survey::Survey,
};
use crate::{
    own_columns::{self, Envelope, KEY},
    schemas::Members,
};

/// What a message holds.
struct Row<'a> {
    /// The text of each member's column.
    cells: Vec<Cell<'a>>,
    change: Option<Change>,
}

struct Change {
    operation: Operation,
    time: Option<i64>,
    unchanged: Option<String>,
}

/// The rows of one topic that have not been sent yet.
pub struct Rows {
    pub topic: String,
    pub schema: SchemaRef,
    columns: Columns,
    survey: Survey,
    options: Options,
    decoder: Decoder,
    /// For values, and for the keys of deletes.
    matchers: [Matcher; 2],
    buffers: [String; 2],
    texts: Vec<StringBuilder>,
    envelopes: Vec<Envelope>,
    changes: Vec<Change>,
    bytes: usize,
    /// How many since the last note, and the first.
    skipped: Option<(u64, String)>,
    has_tombstones: bool,
    has_binary_keys: bool,
}

impl Rows {
    pub fn new(topic: &str, columns: Columns, survey: Survey, options: Options) -> Rows {
        let matcher = Matcher::new(columns.of_members.clone(), survey.members.clone());
        let mut decoder = Decoder::new(options.registry.clone());
        decoder.trusts_registry = survey.is_registered;
        Rows {
            topic: topic.into(),
            schema: columns.schema.clone(),
            texts: (0..columns.of_members.len().max(1)).map(|_| StringBuilder::with_capacity(0, 0)).collect(),
            columns,
            survey,
            options,
            decoder,
            matchers: [matcher.clone(), matcher],
            buffers: Default::default(),
            envelopes: Vec::new(),
            changes: Vec::new(),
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
        self.bytes >= limits::BATCH_BYTES || self.envelopes.len() >= limits::BATCH_ROWS
    }

    /// Whether it removes every row of its table.
    pub fn is_truncate(&mut self, message: &BorrowedMessage) -> bool {
        // Only a truncate is about no key.
        let Some(payload) = message.payload().filter(|_| self.options.has_changes && message.key_len() <= "{}".len())
        else {
            return false;
        };
        let decoded = self.decoder.decode(payload, &mut self.buffers[0]).ok();
        let envelope = decoded.and_then(|it| self.decoder.record(&it).ok()?);
        envelope.and_then(|(it, _)| changes::parse(&it).ok()?).is_some_and(|it| it.operation == Operation::Truncate)
    }

    pub fn push(&mut self, message: &BorrowedMessage) -> Result<()> {
        let (mut envelope, mut buffers) = (Envelope::of(message), std::mem::take(&mut self.buffers));
        let Envelope { partition, offset, .. } = envelope;
        match self.row(message, &mut buffers).and_then(|row| self.without_nul(row)) {
            Ok(None) => self.has_tombstones |= !self.options.has_changes,
            Ok(Some(Row { cells, change })) => {
                self.bytes += message.key_len() + cells.iter().flatten().map(|text| text.len()).sum::<usize>();
                self.texts.iter_mut().zip(cells).for_each(|(column, cell)| column.append_option(cell));
                self.changes.extend(change);
                if let Some(key) =
                    message.key().filter(|key| own_columns::as_text(key).is_none() && !self.columns.own.is_empty())
                {
                    self.decode_key(key, &mut buffers[1], &mut envelope);
                }
                self.envelopes.push(envelope);
            }
            Err(Failure::Invalid(problem)) => self.refuse(partition, offset, &problem)?,
            Err(Failure::Fatal(error)) => {
                return Err(error.context(format!("topic {:?}, partition {partition}, offset {offset}", self.topic)));
            }
        }
        self.buffers = buffers;
        Ok(())
    }

    /// None for a tombstone.
    fn row<'a>(
        &mut self,
        message: &'a BorrowedMessage,
        buffers: &'a mut [String; 2],
    ) -> Result<Option<Row<'a>>, Failure> {
        let ([for_value, for_key], is_whole) = (buffers, self.columns.of_members.is_empty());
        let Some(payload) = message.payload() else {
            return Ok(is_whole.then(|| Row { cells: vec![None], change: None }));
        };
        let decoded = self.decoder.decode(payload, for_value)?;
        if is_whole {
            self.check_known(message, &decoded.members)?;
            return Ok(Some(Row { cells: vec![Some(decoded.json.into())], change: None }));
        }
        if self.options.has_changes {
            let Some((envelope, members)) = self.decoder.record(&decoded)? else { return Ok(None) };
            let Some(change) = changes::parse(&envelope)? else { return Ok(None) };
            return self.change(message, change, members.and_then(|it| changes::row_members(&it)), for_key).map(Some);
        }
        let mut entries = entries_of(decoded.json).ok_or("the message is not a JSON object")?;
        let mut members = decoded.members;
        let unwrapped = members.is_none().then(|| self.decoder.unwrap(&entries)).flatten();
        if let Some((payload, described)) = unwrapped.filter(|(payload, _)| self.matchers[0].wants_payload(payload)) {
            if payload == "null" {
                return Ok(None);
            }
            (entries, members) =
                (entries_of(payload).ok_or("the payload of its envelope is not a JSON object")?, described);
        }
        self.fit(message, &entries, &members)?;
        if self.matchers[0].is_debezium() {
            return Err(Failure::Fatal(anyhow!(
                "the message is Debezium's envelope; set envelope: debezium in the Store, or declare op as string and \
                 before and after as json"
            )));
        }
        Ok(Some(Row { cells: self.matchers[0].cells(&entries)?, change: None }))
    }

    fn change<'a>(
        &mut self,
        message: &'a BorrowedMessage,
        changes::Change { operation, row, time }: changes::Change<'a>,
        members: Option<Members>,
        for_key: &'a mut String,
    ) -> Result<Row<'a>, Failure> {
        let (mut cells, mut unchanged) = (vec![None; self.texts.len()], Vec::new());
        let key = message.key().filter(|_| operation == Operation::Delete && !self.survey.key.is_empty());
        if let Some(key) = key {
            // The row before may have only the columns of another index, and made-up values in the rest.
            let decoded = self.decoder.decode(key, for_key)?;
            let (entries, members) = self.decoder.record(&decoded)?.ok_or("the delete has no key")?;
            self.matchers[1].fit(&entries, &members)?;
            cells = self.matchers[1].cells(&entries)?;
        } else if let Some(entries) = row.filter(|_| operation != Operation::Truncate) {
            self.fit(message, &entries, &members)?;
            for (column, field) in self.columns.of_members.iter().enumerate() {
                let position = self.matchers[0].position(column).filter(|it| changes::is_unavailable(entries[*it].1));
                unchanged.extend(position.map(|position| (position, field.name().clone())));
            }
            let mut entries = entries;
            unchanged.iter().for_each(|(position, _)| entries[*position].1 = "null");
            cells = self.matchers[0].cells(&entries)?;
        }
        let lacks_key = |(field, cell): (&Field, &Cell)| table::is_key(field) && cell.is_none();
        if operation != Operation::Truncate && self.columns.of_members.iter().zip(&cells).any(lacks_key) {
            return Err(Failure::Fatal(anyhow!(
                "the change lacks the key that the topic's newest message has; it needs a new topic"
            )));
        }
        if let Some((_, column)) = unchanged.first().filter(|_| operation == Operation::Insert) {
            return Err(Failure::Fatal(anyhow!(
                "a key was changed, and the log lacks the large value of {column:?}; leave that column out, or set \
                 REPLICA IDENTITY FULL on the source and have Debezium copy it into a new topic"
            )));
        }
        let names = Vec::from_iter(unchanged.into_iter().map(|(_, name)| name));
        let unchanged = (!names.is_empty()).then(|| serde_json::Value::from(names).to_string());
        Ok(Row { cells, change: Some(Change { operation, time, unchanged }) })
    }

    fn fit(&mut self, message: &BorrowedMessage, entries: &Entries, members: &Option<Members>) -> Result<(), Failure> {
        if self.matchers[0].fit(entries, members)? { self.check_known(message, members) } else { Ok(()) }
    }

    /// A message that came after the columns were found out may have more, or other types.
    fn check_known(&self, message: &BorrowedMessage, members: &Option<Members>) -> Result<(), Failure> {
        let is_later =
            || self.survey.ends.get(message.partition() as usize).is_some_and(|end| message.offset() >= *end);
        let Some(members) = members.as_ref().filter(|_| self.columns.follow_schema && is_later()) else {
            return Ok(());
        };
        match !self.survey.versions.contains(members) {
            true => Err(Failure::Fatal(Error::Outdated("its messages have a new schema".into()).into())),
            false => Ok(()),
        }
    }

    fn without_nul<'a>(&self, row: Option<Row<'a>>) -> Result<Option<Row<'a>>, Failure> {
        let Some(Row { cells, .. }) = row.as_ref().filter(|_| self.options.skips_nul) else { return Ok(row) };
        let has_nul = |(field, cell): &(&Arc<Field>, &Cell)| match cell {
            Some(json) if types::name(field) == "json" => {
                json.contains("\\u0000") && json.replace("\\\\", "").contains("\\u0000")
            }
            cell => cell.as_ref().is_some_and(|text| text.contains('\0')),
        };
        match self.schema.fields().iter().zip(cells).find(has_nul) {
            Some((field, _)) => {
                Err(format!("column {:?} has the character U+0000, which the output cannot hold", field.name()).into())
            }
            None => Ok(row),
        }
    }

    /// One that has a schema is given as JSON, or as its text if it is a string.
    fn decode_key(&mut self, key: &[u8], buffer: &mut String, envelope: &mut Envelope) {
        let is_framed = self.survey.has_key_schema && crate::registry::unframe(key).is_some();
        match is_framed.then(|| self.decoder.decode(key, buffer).ok()).flatten() {
            Some(decoded) => {
                envelope.key = Some(serde_json::from_str(decoded.json).unwrap_or_else(|_| decoded.json.into()))
            }
            None => self.has_binary_keys = true,
        }
    }

    pub fn finish(&mut self) -> Result<Option<Message>> {
        let mut texts = Vec::from_iter(self.texts.iter_mut().map(StringBuilder::finish));
        let (mut envelopes, mut changes) = (std::mem::take(&mut self.envelopes), std::mem::take(&mut self.changes));
        self.bytes = 0;
        let mut columns = match self.parse(&texts) {
            Ok(columns) => columns,
            Err(_) => {
                let mut valid = Vec::new();
                for (row, envelope) in envelopes.iter().enumerate() {
                    let parsed = self.parse(&Vec::from_iter(texts.iter().map(|column| column.slice(row, 1))));
                    valid.push(parsed.is_ok());
                    parsed
                        .err()
                        .map_or(Ok(()), |problem| self.refuse(envelope.partition, envelope.offset, &problem))?;
                }
                let kept = |column: &StringArray| column.iter().zip(&valid).filter(|it| *it.1).map(|it| it.0).collect();
                texts = texts.iter().map(kept).collect();
                envelopes = envelopes.into_iter().zip(&valid).filter(|it| *it.1).map(|it| it.0).collect();
                changes = changes.into_iter().zip(&valid).filter(|it| *it.1).map(|it| it.0).collect();
                self.parse(&texts).map_err(anyhow::Error::msg)?
            }
        };
        if envelopes.is_empty() {
            return Ok(None);
        }
        let own = own_columns::columns(&envelopes);
        columns.extend(self.columns.own.iter().map(|index| own[*index].clone()));
        if self.options.has_changes {
            let mut added = OwnColumns::default();
            for (change, envelope) in changes.iter().zip(&envelopes) {
                let mut place =
                    Place { number: envelope.offset, sequence: 0, time: change.time.or(envelope.time).unwrap_or(0) };
                added.push(change.operation, &mut place, change.unchanged.as_deref());
            }
            columns.extend(added.finish());
        }
        Ok(Some(Message::Rows(RecordBatch::try_new(self.schema.clone(), columns)?)))
    }

    pub fn notes(&mut self) -> Vec<Message> {
        let undeclared = self.matchers[0].undeclared();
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
        if !self.options.skips_invalid {
            let advice = "; to go on without such messages, set skip_invalid: true in the Store";
            bail!("topic {:?}, {what}{}", self.topic, if problem == NEEDS_REGISTRY { "" } else { advice });
        }
        self.skipped.get_or_insert((0, what)).0 += 1;
        Ok(())
    }

    fn parse(&self, texts: &[StringArray]) -> Result<Vec<ArrayRef>, String> {
        let column = |(field, texts): (&Arc<Field>, &StringArray)| {
            text::parse(field, texts)
                .map_err(|RowError { problem, .. }| format!("column {:?}: {problem}", field.name()))
        };
        self.schema.fields().iter().zip(texts).map(column).collect()
    }
}
