//! Incoming columns take the names that the table has for them, so that `ID` goes into `id`.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::{Schema, SchemaRef};
use datakit_connector::{
    changes::{self, Changes, UNCHANGED},
    table,
};
use datakit_spec::names;

use crate::sql;

#[derive(Default)]
pub struct Renaming {
    columns: Vec<String>,
    /// The last schema, and what it became.
    last: Option<(SchemaRef, SchemaRef)>,
}

fn is_users(name: &str) -> bool {
    !table::is_internal(name) && !changes::is_own_column(name)
}

impl Renaming {
    pub fn to(columns: impl Iterator<Item = String>) -> Renaming {
        Renaming { columns: columns.filter(|name| is_users(name)).collect(), last: None }
    }

    pub fn name<'a>(&'a self, incoming: &'a str) -> Result<&'a str> {
        let columns = Vec::from_iter(self.columns.iter().map(String::as_str));
        let found = names::find(incoming, &columns)?.filter(|_| is_users(incoming));
        Ok(found.map_or(incoming, |index| columns[index]))
    }

    pub fn schema(&mut self, schema: &SchemaRef) -> Result<SchemaRef> {
        if let Some((_, renamed)) = self.last.as_ref().filter(|(known, _)| Arc::ptr_eq(known, schema)) {
            return Ok(renamed.clone());
        }
        let places = Vec::from_iter((0..schema.fields().len()).filter(|it| is_users(schema.field(*it).name())));
        let wanted = Vec::from_iter(places.iter().map(|it| sql::stored_name(schema.field(*it).name())));
        let columns = Vec::from_iter(self.columns.iter().map(String::as_str));
        let mut fields = schema.fields().to_vec();
        for ((place, wanted), found) in places.iter().zip(&wanted).zip(names::find_each(&wanted, &columns)?) {
            if let Some(name) = found.map(|index| columns[index]).filter(|name| name != wanted) {
                fields[*place] = Arc::new(schema.field(*place).clone().with_name(name));
            }
        }
        if fields[..] == schema.fields()[..] {
            self.last = Some((schema.clone(), schema.clone()));
            return Ok(schema.clone());
        }
        let renamed = Arc::new(Schema::new_with_metadata(fields, schema.metadata.clone()));
        self.last = Some((schema.clone(), renamed.clone()));
        Ok(renamed)
    }

    pub fn rows(&mut self, rows: &RecordBatch) -> Result<RecordBatch> {
        let (before, schema) = (rows.schema_ref(), self.schema(rows.schema_ref())?);
        if Arc::ptr_eq(before, &schema) {
            return Ok(rows.clone());
        }
        let mut columns = rows.columns().to_vec();
        if let Some(index) = schema.index_of(UNCHANGED).ok().filter(|_| changes::are_changes(&schema)) {
            let renamed = |name: &str| Vec::from_iter(before.index_of(name).map(|it| schema.field(it).name().clone()));
            columns[index] = Changes::new(rows.clone())?.renamed(renamed)?;
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        Ok(RecordBatch::try_new_with_options(schema, columns, &options)?)
    }
}
