//! The change records that a table has pending when it is to be copied again, for the outputs that keep them all.
//!
//! They have the columns of today, and those of their own time that are gone. The engine sends them to no other output.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{
    changes::{self, TO_GO_ON},
    table,
};

use super::{
    pgoutput::{Relation, RelationColumn},
    records::{self, Positions},
    tables::Followed,
};
use crate::{catalog::Column, connection::Connection, source, types::SqlType};

/// Of one table.
pub struct Past {
    /// Where the records start from.
    lsn: u64,
    schemas: Vec<SchemaRef>,
}

/// How the changes that follow one description of a relation become records.
pub struct Layout {
    pub schema: SchemaRef,
    pub positions: Positions,
}

impl Past {
    pub fn new(lsn: u64) -> Past {
        Past { lsn, schemas: Vec::new() }
    }

    pub async fn layout(&mut self, connection: &Connection, table: &Followed, relation: &Relation) -> Result<Layout> {
        let mut changed = Vec::new();
        for column in &relation.columns {
            if !table.has_column(column) {
                changed.push(former_field(connection, column).await?);
            }
        }
        let fields = fields(table, relation, changed).with_context(|| format!("table {:?}", table.request.name))?;
        let own = Schema::new_with_metadata(fields, table.schema.metadata.clone());
        let positions = records::positions(&own, relation);
        let mut schema = changes::schema(&own, false);
        if let Some(known) = self.schemas.iter().find(|known| known.fields() == schema.fields()) {
            return Ok(Layout { schema: known.clone(), positions });
        }
        // The first takes the place of what an earlier try sent from the same position.
        let number = if self.schemas.is_empty() { String::new() } else { format!(" {}", self.schemas.len()) };
        schema.metadata.insert(table::RESUMES_FROM, format!("log {}{number}", self.lsn));
        schema.metadata.insert(table::CHANGES, "past");
        let schema = Arc::new(schema);
        self.schemas.push(schema.clone());
        Ok(Layout { schema, positions })
    }
}

/// A type that has been dropped too is read as text.
async fn former_field(connection: &Connection, column: &RelationColumn) -> Result<Field> {
    let (name, oid, modifier) = column;
    let query = format!(
        "WITH RECURSIVE chain (type, modifier) AS (
           VALUES ('{oid}'::oid, {modifier})
           UNION ALL
           SELECT t.typbasetype, greatest(modifier, t.typtypmod) FROM chain JOIN pg_type t ON t.oid = chain.type
           WHERE t.typtype = 'd'
         ) SELECT format_type(chain.type, modifier) FROM chain JOIN pg_type t ON t.oid = chain.type WHERE t.typtype <> 'd'"
    );
    let type_ = SqlType::from(connection.value(&query).await?.unwrap_or_else(|| "text".into()));
    let is_array = type_.is_array;
    Ok(source::field_as_read(&Column::uncatalogued(name, type_), is_array))
}

/// `changed` has the relation's columns that the table no longer has, or has with another type.
fn fields(table: &Followed, relation: &Relation, mut changed: Vec<Field>) -> Result<Vec<Field>> {
    let mut fields = Vec::new();
    for field in table.schema.fields() {
        let former = changed.iter().position(|it| it.name() == field.name()).map(|at| changed.remove(at));
        fields.push(former.filter(|former| !takes_values_of(field, former)).unwrap_or_else(|| Field::clone(field)));
    }
    if table.request.columns.is_none() {
        fields.append(&mut changed);
    }
    let is_missing = |field: &&Field| *field.data_type() != DataType::Null && relation.position(field.name()).is_none();
    if let (Some(missing), Some(gone)) = (fields.iter().find(is_missing), changed.first()) {
        let (missing, gone) = (missing.name(), gone.name());
        bail!(
            "its pending change records lack the column {missing:?} and have {gone:?}, which may be its old name; run \
             once with no schema on the output, or with cloudquery.columns: all; or, {TO_GO_ON}"
        );
    }
    for field in fields.iter_mut().filter(|field| relation.position(field.name()).is_none()) {
        field.metadata_mut().insert(table::ADDED_LATER, "true");
    }
    if !table.is_keyed_in(relation) || table.key().any(|name| relation.position(name).is_none()) {
        for field in &mut fields {
            field.metadata_mut().remove(table::PRIMARY_KEY);
            if !relation.is_full && relation.identity.contains(field.name()) {
                field.metadata_mut().insert(table::PRIMARY_KEY, "true");
            }
        }
    }
    Ok(fields)
}

/// The log has them as text.
fn takes_values_of(field: &Field, former: &Field) -> bool {
    let now = SqlType::for_field(field);
    *field.data_type() == DataType::Null || now == SqlType::from("text") || SqlType::for_field(former).fits_in(&now)
}
