//! The columns of a table's earlier files, which `onSchemaChange` compares with those of a full sync.

use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_array::{RecordBatch, new_null_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{Round, Target, plain, table, types};
use datakit_spec::Format;
use object_store::{ObjectMeta, ObjectStoreExt, path::Path};
use tokio::{runtime::Handle, task::spawn_blocking};

use crate::{
    format::{self, Declared, Input, Options, Spool},
    storage::{File, Storage},
};

/// The columns of earlier files.
#[derive(Default)]
pub struct Earlier {
    fields: Vec<Field>,
    /// The files say their types, in the format that is being written.
    are_typed: bool,
    /// The names that have come in this round.
    sent: Vec<String>,
}

impl Earlier {
    pub async fn read(storage: &Arc<Storage>, options: &Options, files: Vec<ObjectMeta>) -> Result<Earlier> {
        let written = options.format.unwrap_or(Format::Parquet);
        let mut earlier = Earlier { are_typed: !written.is_text(), ..Earlier::default() };
        for meta in files {
            let format = meta.location.filename().and_then(|name| Format::named(name.split('.').nth(1)?));
            let Some(format) = format.filter(|it| *it != Format::Csv || options.has_header) else { continue };
            earlier.are_typed &= format == written;
            for field in describe(storage.clone(), meta, format, options).await? {
                if earlier.field(field.name()).is_none() {
                    earlier.fields.push(field);
                }
            }
        }
        Ok(earlier)
    }

    pub fn note_sent(&mut self, schema: &Schema) {
        self.sent.extend(schema.fields().iter().map(|field| field.name().clone()));
    }

    /// The columns of `stored` that are new or of another type, in words.
    pub async fn differences(&self, stored: SchemaRef, options: &Options) -> Result<Vec<String>> {
        let mut differences = Vec::new();
        let fields = match self.are_typed && !self.fields.is_empty() {
            true => as_read_back(stored, options).await?,
            false => Vec::from_iter(stored.fields().iter().map(|field| Field::clone(field))),
        };
        for new in fields.iter().filter(|_| !self.fields.is_empty()) {
            match self.field(new.name()) {
                None => differences.push(format!("column {:?} is new", new.name())),
                Some(old) if self.are_typed && type_of(old) != type_of(new) => {
                    differences.push(format!("column {:?} was {}, and is {}", new.name(), type_of(old), type_of(new)))
                }
                Some(_) => {}
            }
        }
        Ok(differences)
    }

    pub fn vanished(&self) -> Vec<String> {
        let names = self.fields.iter().map(|field| field.name());
        names.filter(|name| !self.sent.is_empty() && !self.sent.contains(name)).cloned().collect()
    }

    /// `stored`, and after its columns those that it lacks.
    pub fn keep_in(&self, stored: &Schema) -> SchemaRef {
        let lacking = self.fields.iter().filter(|field| stored.index_of(field.name()).is_err()).map(|field| {
            let mut field = match field.data_type() {
                DataType::Null => Field::new(field.name(), DataType::Utf8, true),
                _ => plain::field(field).with_nullable(true),
            };
            field.metadata_mut().remove(table::PRIMARY_KEY);
            field.metadata_mut().remove(table::ROW_NAME);
            Arc::new(field)
        });
        Arc::new(Schema::new(Vec::from_iter(stored.fields().iter().cloned().chain(lacking))))
    }

    fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name() == name)
    }
}

/// The rows, with nulls in the further columns of `schema`.
pub fn padded(rows: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    if rows.num_columns() == schema.fields().len() {
        return Ok(rows);
    }
    let further = schema.fields().iter().skip(rows.num_columns());
    let nulls = further.map(|field| new_null_array(field.data_type(), rows.num_rows()));
    Ok(RecordBatch::try_new(schema.clone(), rows.columns().iter().cloned().chain(nulls).collect())?)
}

/// For `onSchemaChange: fail`.
pub fn refuse(differences: &[String]) -> Result<()> {
    if differences.is_empty() {
        return Ok(());
    }
    bail!("{}; to accept that, set cloudquery.onSchemaChange to follow for one run", differences.join(", "))
}

/// For a dry run.
pub fn note_differences(round: &Round, target: &Target, exists: bool, differences: &[String]) {
    if !exists {
        round.notes.add(format!("created the table {}", target.name));
    } else if !differences.is_empty() {
        round.notes.add(format!("changed the table {}: {}", target.name, differences.join(", ")));
    }
}

/// One such difference.
pub fn no_longer_comes(column: &str) -> String {
    format!("column {column:?} no longer comes")
}

/// Whether a Parquet file has its own types for what is otherwise written as text. One that cannot be read has not.
pub async fn has_native_types(storage: Arc<Storage>, meta: Option<ObjectMeta>) -> bool {
    let Some(meta) = meta else { return false };
    let file = File::new(storage, meta, Handle::current());
    matches!(spawn_blocking(move || file.examine(format::parquet::has_native_types)).await, Ok(Ok(true)))
}

fn type_of(field: &Field) -> String {
    format!("{} ({})", types::name(field), field.data_type())
}

/// A format may store two types alike, so it is their stored forms that are compared.
async fn as_read_back(schema: SchemaRef, options: &Options) -> Result<Vec<Field>> {
    let spool = Spool::default();
    format::encoder(options, schema, spool.clone())?.finish()?;
    let storage = Arc::new(Storage::in_memory());
    let path = Path::from("empty");
    storage.store.put(&path, spool.take_all().concat().into()).await?;
    let meta = storage.store.head(&path).await?;
    describe(storage, meta, options.format.unwrap_or(Format::Parquet), options).await
}

async fn describe(storage: Arc<Storage>, meta: ObjectMeta, format: Format, options: &Options) -> Result<Vec<Field>> {
    let file = File::new(storage, meta, Handle::current());
    let options = options.clone();
    let describing = spawn_blocking(move || {
        file.examine(|file| Input { file, options: &options, declared: &Declared::default() }.describe(format))
    });
    describing.await?
}
