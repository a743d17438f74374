//! Reads the rows of one version.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrow_array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray, new_null_array};
use arrow_schema::{DataType::*, Field, Schema, SchemaRef};
use datakit_connector::{convert, limits, table, text};
use object_store::{ObjectMeta, path::Path};
use tokio::{runtime::Handle, sync::mpsc, task::spawn_blocking};

use super::{
    action::Add,
    features,
    log::Log,
    schema::{self, Column},
};
use crate::{
    format::{Sink, Wanted, parquet},
    storage::{self, File, Storage},
    unite,
};

/// The latest version of a table, for a source.
pub struct Version {
    pub fields: Vec<Field>,
    pub files: Vec<DataFile>,
}

impl Version {
    pub async fn latest(storage: Arc<Storage>, folder: Path) -> Result<Version> {
        let log = Log { storage, folder };
        let load = async {
            let snapshot =
                log.latest().await?.context("its log has no version; let its writer finish, or restore the log")?;
            features::check_readable(&snapshot)?;
            let columns = schema::parse(&snapshot.metadata.schema_string)?;
            let mut fields = columns.iter().map(Column::restored).collect::<Result<Vec<_>>>()?;
            limits::check_schema(&Schema::new(fields.clone()))?;
            // A key holds while no other tool has added a file.
            let keys = Vec::from_iter(snapshot.files.values().map(|add| add.tag().unwrap_or_default().key));
            let key = keys.first().filter(|first| keys.iter().all(|key| key == *first));
            for field in fields.iter_mut().filter(|field| key.is_some_and(|key| key.contains(field.name()))) {
                field.metadata_mut().insert(table::PRIMARY_KEY, "true");
                field.metadata_mut().insert(table::ROW_NAME, "true");
            }
            let mut files = Vec::from_iter(snapshot.files.into_values().map(|add| DataFile { log: log.clone(), add }));
            files.sort_by_key(|file| file.add.modification_time);
            anyhow::Ok(Version { fields, files })
        };
        load.await.with_context(|| log.show())
    }
}

#[derive(Clone)]
pub struct DataFile {
    pub(super) log: Log,
    pub(super) add: Add,
}

impl DataFile {
    /// Within its table.
    pub fn path(&self) -> &str {
        &self.add.path
    }

    pub fn size(&self) -> u64 {
        self.add.size
    }

    /// It blocks. A column that the file lacks is null.
    pub fn read(
        &self,
        runtime: Handle,
        schema: &SchemaRef,
        each: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let location = storage::join(&self.log.folder, &self.add.id().path)?;
        let meta =
            ObjectMeta { location, size: self.add.size, last_modified: Default::default(), e_tag: None, version: None };
        File::new(self.log.storage.clone(), meta, runtime).examine(|file| {
            let found = parquet::describe(file)?;
            let origins = Vec::from_iter(schema.fields().iter().map(|field| self.origin(field, &found)));
            let wanted = origins.iter().zip(schema.fields()).filter_map(|(origin, united)| match origin {
                Origin::File(found) => Some(Wanted { found, united }),
                _ => None,
            });
            let mut sink = Assembler { schema, origins: &origins, rows: 0, each };
            parquet::read(file, &Vec::from_iter(wanted), &mut sink)?;
            ensure!(
                self.add.rows().is_none_or(|rows| rows == sink.rows),
                "it has not the number of rows that the log says"
            );
            Ok(())
        })
    }

    /// Reads on another thread, until the result is dropped.
    pub(super) fn stream(self, schema: SchemaRef) -> mpsc::Receiver<Result<RecordBatch>> {
        let ((out, batches), runtime) = (mpsc::channel(2), Handle::current());
        spawn_blocking(move || {
            let mut send = |batch| out.blocking_send(Ok(batch)).map_err(|_| anyhow!("the rows are no longer wanted"));
            self.read(runtime, &schema, &mut send).err().map(|error| out.blocking_send(Err(error)))
        });
        batches
    }

    fn origin<'a>(&'a self, field: &Field, found: &'a [Field]) -> Origin<'a> {
        let is_alike = |name: &str| name.to_lowercase() == field.name().to_lowercase();
        let in_file =
            found.iter().find(|it| it.name() == field.name()).or_else(|| found.iter().find(|it| is_alike(it.name())));
        match (self.add.partition_values.iter().find(|(name, _)| is_alike(name)), in_file) {
            _ if field.data_type().is_null() => Origin::Nowhere,
            (Some((_, Some(value))), _) if !value.is_empty() => Origin::Partition(value),
            (None, Some(found)) => Origin::File(found),
            _ => Origin::Nowhere,
        }
    }
}

enum Origin<'a> {
    File(&'a Field),
    Partition(&'a str),
    Nowhere,
}

struct Assembler<'a> {
    schema: &'a SchemaRef,
    origins: &'a [Origin<'a>],
    rows: u64,
    each: &'a mut dyn FnMut(RecordBatch) -> Result<()>,
}

impl Sink for Assembler<'_> {
    fn rows(&mut self, count: usize, read: Vec<ArrayRef>) -> Result<()> {
        let mut read = read.iter();
        let columns = self.origins.iter().zip(self.schema.fields()).map(|(origin, field)| {
            let column = match origin {
                Origin::File(found) => unite::convert(found, read.next().context("a column was not read")?, field),
                Origin::Partition(value) => repeat(field, value, count),
                Origin::Nowhere => Ok(new_null_array(field.data_type(), count)),
            };
            column.with_context(|| format!("column {:?}", field.name()))
        });
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?;
        self.rows += count as u64;
        (self.each)(batch)
    }

    fn note(&mut self, _: String) {}
}

fn repeat(field: &Field, value: &str, count: usize) -> Result<ArrayRef> {
    let texts = StringArray::from(vec![value; count]);
    match field.data_type() {
        Boolean | Date32 | Decimal128(..) | Timestamp(..) | Time64(_) | FixedSizeBinary(_) => {
            Ok(text::parse(field, &texts)?)
        }
        type_ if *type_ == Utf8 || type_.is_numeric() => convert::cast(&(Arc::new(texts) as ArrayRef), type_),
        other => bail!("a partition column of the type {other} is not supported"),
    }
}
