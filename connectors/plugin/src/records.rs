//! The rows in a source's messages. The Go SDK checks less than Arrow does, so some need repair, or naming.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow};
use arrow_array::{
    Array, ArrayRef, FixedSizeBinaryArray, RecordBatch, RecordBatchOptions, cast::AsArray, new_null_array,
};
use arrow_schema::{DataType, FieldRef, Schema, SchemaRef};
use bytes::Bytes;
use datakit_connector::{Error, ReadRequest, RowError, table};
use uuid::Uuid;

use crate::ipc::Stream;

/// A source whose schemas keep changing must not fill the memory with them.
const MAX_SCHEMAS: usize = 1024;
const ID: &str = "_cq_id";
const ID_TYPE: DataType = DataType::FixedSizeBinary(16);

pub struct Records {
    /// The tables that were asked for, each with the columns that are needed of it, if not all.
    tables: BTreeMap<String, Option<BTreeSet<String>>>,
    /// The names are globs, so any table may come.
    takes_any_table: bool,
    announced: BTreeMap<String, SchemaRef>,
    /// By the unparsed schema that an insert starts with. None for a table that was not asked for.
    layouts: BTreeMap<Bytes, Option<Layout>>,
    last_id: Uuid,
}

#[derive(Clone)]
struct Layout {
    sent: SchemaRef,
    /// With the SDK's own columns, if some were announced and are not sent.
    completed: Option<SchemaRef>,
}

impl Records {
    /// Ids are made from `seed`.
    pub fn new(request: &ReadRequest, seed: Uuid) -> Records {
        let tables = request.tables.iter().map(|table| (table.name.clone(), table.columns.clone())).collect();
        let (announced, layouts) = Default::default();
        Records { tables, takes_any_table: request.has_globs, announced, layouts, last_id: seed }
    }

    pub fn is_wanted(&self, table: &str) -> bool {
        self.takes_any_table || self.tables.contains_key(table)
    }

    pub fn has_announced_any(&self) -> bool {
        !self.announced.is_empty()
    }

    pub fn announce(&mut self, schema: &SchemaRef) -> Result<()> {
        self.layouts.clear();
        self.announced.insert(table::name(schema)?.into(), schema.clone());
        Ok(())
    }

    pub fn decode(&mut self, bytes: Bytes) -> Result<Vec<RecordBatch>> {
        let stream = Stream::new(bytes)?;
        let Some(Layout { sent, completed }) = self.layout(&stream)? else { return Ok(Vec::new()) };
        let name = table::name(&sent)?;
        let (batches, completed) = match stream.clone().batches(&sent) {
            Ok(batches) => (batches, completed),
            Err(_) => {
                let batches = self.salvage(&stream, &sent).with_context(|| format!("table {name:?}"))?;
                let completed = batches.first().and_then(|batch| self.completed(name, batch.schema_ref()));
                (batches, completed)
            }
        };
        let Some(schema) = completed else { return Ok(batches) };
        let complete = |batch: RecordBatch| {
            let column = |field: &FieldRef| match batch.column_by_name(field.name()) {
                Some(column) => Ok(column.clone()),
                None => self.with_ids(field, new_null_array(field.data_type(), batch.num_rows())),
            };
            assemble(schema.clone(), schema.fields().iter().map(column).collect::<Result<_>>()?, batch.num_rows())
        };
        batches.into_iter().map(complete).collect()
    }

    fn layout(&mut self, stream: &Stream) -> Result<Option<Layout>> {
        if let Some(known) = self.layouts.get(&stream.header) {
            return Ok(known.clone());
        }
        if self.layouts.len() >= MAX_SCHEMAS {
            self.layouts.clear();
        }
        let sent = stream.schema()?;
        let name = table::name(&sent)?;
        let layout =
            self.is_wanted(name).then(|| Layout { completed: self.completed(name, &sent), sent: sent.clone() });
        // A copy, as the original would keep its whole message alive.
        self.layouts.insert(Bytes::copy_from_slice(&stream.header), layout.clone());
        Ok(layout)
    }

    fn completed(&self, name: &str, sent: &Schema) -> Option<SchemaRef> {
        let mut fields = sent.fields().to_vec();
        for (index, field) in self.announced.get(name)?.fields().iter().enumerate() {
            let can_fill = is_id(field) || (field.name() == "_cq_parent_id" && field.is_nullable());
            if can_fill && sent.index_of(field.name()).is_err() {
                fields.insert(index.min(fields.len()), field.clone());
            }
        }
        (fields.len() > sent.fields().len()).then(|| Arc::new(Schema::new_with_metadata(fields, sent.metadata.clone())))
    }

    /// For a message that Arrow refuses: each column by itself, and only those that are needed.
    fn salvage(&mut self, stream: &Stream, sent: &Schema) -> Result<Vec<RecordBatch>> {
        let name = table::name(sent)?;
        // Of globs, any may be the one that this table matches.
        let requests = self.tables.iter().filter(|(table, _)| self.takes_any_table || *table == name);
        let needed = Vec::from_iter(requests.map(|(_, columns)| columns.clone()));
        let is_needed = |column: &str| {
            table::is_internal(column) || needed.iter().any(|it| it.as_ref().is_none_or(|it| it.contains(column)))
        };
        let nullable = sent.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let nullable = Arc::new(Schema::new(Vec::from_iter(nullable)));
        let wanted = Vec::from_iter((0..sent.fields().len()).filter(|index| is_needed(sent.field(*index).name())));
        for &index in &wanted {
            if let Err(error) = stream.clone().columns(&nullable, Some(&[index])) {
                let is_text = error.to_string().to_lowercase().replace('-', "").contains("utf8");
                let error =
                    if is_text { anyhow!("a value is not UTF-8; correct it, or leave the column out") } else { error };
                return Err(error.context(format!("column {:?}", sent.field(index).name())));
            }
        }
        let fields = sent.fields().iter().map(|field| match is_needed(field.name()) {
            true => field.as_ref().clone(),
            false => field.as_ref().clone().with_data_type(DataType::Null).with_nullable(true),
        });
        let schema = Arc::new(Schema::new_with_metadata(Vec::from_iter(fields), sent.metadata.clone()));
        let check = |batch: RecordBatch| {
            let column = |field: &FieldRef| {
                let unread = || new_null_array(&DataType::Null, batch.num_rows());
                let column =
                    self.with_ids(field, batch.column_by_name(field.name()).cloned().unwrap_or_else(unread))?;
                match (0..column.len()).find(|row| !field.is_nullable() && column.is_null(*row)) {
                    Some(row) => {
                        let problem = "it is null, though the source says that it is required; correct it, or leave the column out";
                        Err(Error::in_column(RowError::new(row, problem), &batch, field.name()))
                    }
                    None => Ok(column),
                }
            };
            assemble(schema.clone(), schema.fields().iter().map(column).collect::<Result<_>>()?, batch.num_rows())
        };
        stream.clone().columns(&nullable, Some(&wanted))?.into_iter().map(check).collect()
    }

    /// A row with no `_cq_id` gets one that no other row has, as from the SDK's own scheduler.
    fn with_ids(&mut self, field: &FieldRef, column: ArrayRef) -> Result<ArrayRef> {
        if !is_id(field) || column.null_count() == 0 {
            return Ok(column);
        }
        let ids = column.as_fixed_size_binary().iter().map(|id| {
            self.last_id = Uuid::new_v5(&self.last_id, &[]);
            id.unwrap_or(self.last_id.as_bytes()).to_vec()
        });
        Ok(Arc::new(FixedSizeBinaryArray::try_from_iter(ids)?))
    }
}

fn is_id(field: &FieldRef) -> bool {
    field.name() == ID && *field.data_type() == ID_TYPE
}

fn assemble(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
}
