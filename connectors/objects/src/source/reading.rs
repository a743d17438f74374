//! Files to batches of their table's schema, in order, with the next few small files fetched meanwhile.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result, anyhow, ensure};
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, StringArray, cast::AsArray, new_null_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datakit_connector::{
    Cursors, Error, Message, Reading, RowError, Split, limits,
    progress::{Gauge, Share},
    table,
    text::{self, provenance},
};
use object_store::ObjectMeta;
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};

use super::{Shared, describe::FileTable};
use crate::{
    format::{Input, Sink, Wanted},
    lake,
    storage::{BLOCK_BYTES, File},
    unite,
};

const FILES_AT_ONCE: usize = 8;

#[derive(Clone)]
pub enum Step {
    Say(Message),
    Read(FileRead),
    ReadLake(lake::scan::DataFile, SchemaRef),

    /// The rows before it are all that this cursor covers.
    Settle(RecordBatch),
}

enum Queued {
    Waiting(Step),
    Started(SchemaRef, mpsc::Receiver<Message>, JoinHandle<Result<()>>),
}

impl Step {
    /// Of its file.
    fn size(&self) -> u64 {
        match self {
            Step::Read(file) => file.meta().size,
            Step::ReadLake(file, _) => file.add.size,
            Step::Say(_) | Step::Settle(_) => 0,
        }
    }

    /// Each version of a file is one.
    pub fn split(&self, table: &str) -> Option<Split> {
        let part = match self {
            Step::Read(file) => {
                let ObjectMeta { location, size, last_modified, e_tag, .. } = file.meta();
                format!("{location} ({size} bytes, {last_modified}, {})", e_tag.as_deref().unwrap_or_default())
            }
            Step::ReadLake(file, _) => file.add.path.clone(),
            _ => return None,
        };
        Some(Split { table: table.into(), part })
    }
}

/// One file of a table, and the schema that it is read into.
#[derive(Clone)]
pub struct FileRead {
    pub table: Arc<FileTable>,
    pub index: usize,
    pub schema: SchemaRef,
}

#[derive(Default)]
struct Settled(Mutex<Vec<RecordBatch>>);

impl Cursors for Settled {
    fn take_settled(&self) -> Vec<RecordBatch> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub struct FileReading {
    shared: Arc<Shared>,
    steps: VecDeque<Queued>,
    gauge: Gauge,
    settled: Arc<Settled>,
    /// An incremental read never does: the rows of a table that failed part of the way would be sent again.
    allows_errors: bool,
}

impl FileReading {
    pub fn new(shared: Arc<Shared>, steps: Vec<Step>, allows_errors: bool, gauge: Gauge) -> FileReading {
        gauge.expect(steps.iter().map(Step::size).sum());
        let steps = steps.into_iter().map(Queued::Waiting).collect();
        FileReading { shared, steps, gauge, settled: Arc::default(), allows_errors }
    }

    fn start_files(&mut self) {
        let files =
            self.steps.iter_mut().filter(|step| !matches!(step, Queued::Waiting(Step::Say(_) | Step::Settle(_))));
        for (ahead, queued) in files.take(FILES_AT_ONCE).enumerate() {
            let Queued::Waiting(step) = queued else { continue };
            if ahead > 0 && step.size() > BLOCK_BYTES / 4 {
                break;
            }
            let (out, messages) = mpsc::channel(2);
            let shared = self.shared.clone();
            let share = self.gauge.share(step.size());
            *queued = match step.clone() {
                Step::Read(read) => Queued::Started(
                    read.schema.clone(),
                    messages,
                    spawn_blocking(move || read.run(&shared, share, out)),
                ),
                Step::ReadLake(file, schema) => {
                    let announced = schema.clone();
                    let read = move || {
                        let _share = share;
                        file.read(shared.runtime.clone(), &schema, &mut |rows| send(&out, rows))
                    };
                    Queued::Started(announced, messages, spawn_blocking(read))
                }
                Step::Say(_) | Step::Settle(_) => continue,
            };
        }
    }
}

#[async_trait]
impl Reading for FileReading {
    async fn next(&mut self) -> Result<Option<Message>> {
        loop {
            self.start_files();
            let mut outcome = Ok(());
            if let Some(Queued::Started(_, messages, task)) = self.steps.front_mut() {
                if let Some(message) = messages.recv().await {
                    return Ok(Some(message));
                }
                outcome = task.await?;
            }
            match (self.steps.pop_front(), outcome) {
                (None, _) => return Ok(None),
                (Some(Queued::Waiting(Step::Say(message))), _) => return Ok(Some(message)),
                (Some(Queued::Waiting(Step::Settle(cursor))), _) => {
                    self.settled.0.lock().unwrap_or_else(PoisonError::into_inner).push(cursor)
                }
                (Some(Queued::Started(schema, ..)), Err(error)) => {
                    let table = table::name(&schema)?.to_string();
                    let error = error.context(format!("table {table:?}"));
                    return if self.allows_errors {
                        Ok(Some(Message::Failed { table, error: format!("{error:#}") }))
                    } else {
                        Err(error)
                    };
                }
                _ => {}
            }
        }
    }

    fn cursors(&self) -> Option<Arc<dyn Cursors>> {
        Some(self.settled.clone())
    }
}

impl FileRead {
    fn meta(&self) -> &ObjectMeta {
        &self.table.files[self.index].listed.meta
    }

    fn run(&self, shared: &Shared, share: Share, out: mpsc::Sender<Message>) -> Result<()> {
        let file = &self.table.files[self.index];
        let name = shared.storage.show(&file.listed.meta.location);
        let mut schema = Schema::clone(&self.schema);
        schema.metadata.insert(provenance::FILE, name.as_str());
        shared.with_file(&file.listed.meta, |input| {
            let description = match &file.description {
                Some(description) => description.clone(),
                None => Arc::new(self.table.describe_late(input)?),
            };
            let is_read = |(found, position): &(&Field, &usize)| {
                !found.data_type().is_null() && !self.schema.field(**position).data_type().is_null()
            };
            let columns: Vec<_> = description.fields.iter().zip(&description.positions).filter(is_read).collect();
            let wanted: Vec<_> = columns
                .iter()
                .map(|(found, position)| Wanted { found, united: self.schema.field(**position) })
                .collect();
            let mut sink = Assembler { read: self, name, schema: Arc::new(schema), columns: &columns, out };
            let file = &File { share: Some(Arc::new(share)), ..input.file.clone() };
            Input { file, ..input }.read(description.format, &wanted, &mut sink)
        })
    }
}

struct Assembler<'a> {
    read: &'a FileRead,
    name: String,
    /// That of the read, with the file's name.
    schema: SchemaRef,
    /// Each column that is read, and its position in the table.
    columns: &'a [(&'a Field, &'a usize)],
    out: mpsc::Sender<Message>,
}

impl Sink for Assembler<'_> {
    fn rows(&mut self, count: usize, arrays: Vec<ArrayRef>) -> Result<()> {
        let schema = &self.schema;
        let table = &self.read.table;
        let partition = &table.files[self.read.index].listed.partition;
        let mut columns = vec![None; schema.fields().len()];
        for ((found, position), values) in self.columns.iter().zip(&arrays) {
            let converted = check_size(values).and_then(|()| unite::convert(found, values, schema.field(**position)));
            columns[**position] = Some(converted.map_err(|error| {
                let named = self
                    .columns
                    .iter()
                    .zip(&arrays)
                    .map(|((it, _), values)| (*it).clone().with_data_type(values.data_type().clone()));
                match RecordBatch::try_new(Arc::new(Schema::new(Vec::from_iter(named))), arrays.clone()) {
                    Ok(batch) => Error::in_column(error, &batch, found.name()),
                    Err(_) => error,
                }
            })?);
        }
        let absent = |position: usize| {
            let field = schema.field(position);
            match partition.iter().rfind(|(key, _)| table.folder_columns.get(key) == Some(&position)) {
                _ if field.data_type().is_null() => Ok(new_null_array(field.data_type(), count)),
                Some((key, value)) => {
                    from_folder(field, value.as_deref(), count).with_context(|| format!("the folder of column {key:?}"))
                }
                None if table.file_column == Some(position) => from_folder(field, Some(self.name.as_str()), count),
                None => Ok(new_null_array(field.data_type(), count)),
            }
        };
        let columns = columns.into_iter().enumerate().map(|(position, it)| it.map_or_else(|| absent(position), Ok));
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let batch = RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_>>()?, &options)?;
        send(&self.out, batch)
    }

    fn note(&mut self, note: String) {
        drop(self.out.blocking_send(Message::Note(format!("{}: {note}", self.name))));
    }
}

fn send(out: &mpsc::Sender<Message>, rows: RecordBatch) -> Result<()> {
    out.blocking_send(Message::Rows(rows)).map_err(|_| anyhow!("the rows are no longer wanted"))
}

fn from_folder(field: &Field, value: Option<&str>, count: usize) -> Result<ArrayRef> {
    let values = text::parse(field, &StringArray::from(vec![value; count]))?;
    let converted = datakit_connector::convert::cast(&values, field.data_type())?;
    ensure!(converted.null_count() == values.null_count(), "its value is not of the type that other files have");
    Ok(converted)
}

fn check_size(values: &ArrayRef) -> Result<()> {
    let offsets = match values.data_type() {
        DataType::Utf8 => values.as_string::<i32>().offsets(),
        DataType::Binary => values.as_binary::<i32>().offsets(),
        _ => return Ok(()),
    };
    match offsets.lengths().position(|length| length > limits::VALUE_BYTES) {
        Some(row) => Err(RowError::new(row, limits::too_large("the value")).into()),
        None => Ok(()),
    }
}
