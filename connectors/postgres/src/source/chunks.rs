//! The queries that together read each row of a table once.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{ReadRequest, TableRequest, table, types};
use serde::Deserialize;

use super::{describe, snapshot::Snapshot};
use crate::{
    catalog::{Column, Table},
    sql::{self, identifier},
    types::SqlType,
};

/// About what a reader may hold while it waits for its turn to deliver.
pub const CHUNK_BYTES: u64 = 6 << 20;
/// The first version that can scan a range of ctids.
const RANGE_SCANS: u32 = 14;

pub struct TablePlan {
    /// A column that is not read has the type `Null`.
    pub schema: SchemaRef,
    /// How each column is sent, if it is.
    pub wire: Vec<Option<SqlType>>,
    pub queries: Vec<String>,
    pub notes: Vec<String>,
}

#[derive(Deserialize)]
struct Size {
    oid: u32,
    pages: u64,
    /// With values that are stored out of line.
    bytes: u64,
}

/// A table that cannot be read has its error in the place of its plan.
pub async fn plan(snapshot: &Snapshot, request: &ReadRequest) -> Result<Vec<(String, Result<TablePlan>)>> {
    let wanted: Vec<_> =
        request.tables.iter().filter(|it| request.shard.is_none_or(|shard| shard.owns(&it.name))).collect();
    let mut oids = Vec::new();
    for table in &wanted {
        oids.extend(snapshot.database.family(snapshot.database.get(&table.name)?).keys().map(u32::to_string));
    }
    let query = format!(
        "SELECT oid::int8, pg_relation_size(oid) / current_setting('block_size')::int AS pages,
           pg_relation_size(oid) + coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0) AS bytes
         FROM pg_class WHERE oid = ANY ('{{{}}}') AND relkind IN ('r', 'm')",
        sql::list(oids)
    );
    let sizes = snapshot.leader.rows(&query).await?.into_iter().map(|size: Size| (size.oid, size)).collect();
    let (planner, mut plans) = (Planner { snapshot, sizes, limit: request.limit }, Vec::new());
    for table in wanted {
        let plan = match planner.check_visible(table) {
            Ok(()) => Ok(planner.table(table).await.with_context(|| format!("table {:?}", table.name))?),
            Err(error) => Err(error),
        };
        plans.push((table.name.clone(), plan));
    }
    Ok(plans)
}

struct Planner<'a> {
    snapshot: &'a Snapshot,
    sizes: BTreeMap<u32, Size>,
    limit: Option<usize>,
}

impl Planner<'_> {
    fn check_visible(&self, request: &TableRequest) -> Result<()> {
        ensure!(
            self.snapshot.server.accepts_row_security || !self.snapshot.database.get(&request.name)?.hides_rows,
            "row-level security hides some of its rows from this user; read it as its owner or with BYPASSRLS, or set \
             row_security: true in the Store's connection to copy only the rows that are visible"
        );
        Ok(())
    }

    async fn table(&self, request: &TableRequest) -> Result<TablePlan> {
        let database = &self.snapshot.database;
        let table = database.get(&request.name)?;
        let (mut members, mut excluded) = (database.family(table), Vec::new());
        for child in &request.without {
            excluded.extend(database.family(database.get(child)?).into_keys());
        }
        members.retain(|oid, _| !excluded.contains(oid));
        let mut whole = table.sql_name();
        if !excluded.is_empty() {
            whole += &format!(" WHERE tableoid NOT IN ({})", sql::list(excluded.iter().map(u32::to_string)));
        }
        whole.extend(self.limit.map(|rows| format!(" LIMIT {rows}")));

        let is_needed = |column: &&Column| request.columns.as_ref().is_none_or(|needed| needed.contains(&column.name));
        let irregular = self.irregular_arrays(table.columns.iter().filter(is_needed), &whole).await?;
        let (mut fields, mut wire, mut selected) = (Vec::new(), Vec::new(), Vec::new());
        for column in &table.columns {
            let read = is_needed(&column).then(|| read(column, irregular.contains(&column.name)));
            let unread = || describe::field(column).with_data_type(DataType::Null).with_nullable(true);
            let mut field = read.as_ref().map_or_else(unread, |(field, ..)| field.clone());
            // Children that inherit are not bound by their parent's key.
            if table.kind != 'p' && members.len() > 1 {
                field.metadata_mut().remove(table::PRIMARY_KEY);
            }
            fields.push(field);
            wire.push(read.as_ref().map(|(_, type_, _)| type_.clone()));
            selected.extend(read.map(|(.., expression)| expression));
        }
        let parts = self.split(members.values().copied()).unwrap_or(vec![whole]);
        let note = |column| {
            format!(
                "{}.{column} has arrays of several dimensions or other bounds, so it is text in files",
                request.name
            )
        };
        Ok(TablePlan {
            schema: Arc::new(Schema::new_with_metadata(
                fields,
                [(table::NAME, &*request.name), (table::BUILT_IN, "true")],
            )),
            wire,
            queries: parts
                .iter()
                .map(|from| format!("COPY (SELECT {} FROM {from}) TO STDOUT (FORMAT binary)", sql::list(&selected)))
                .collect(),
            notes: irregular.iter().map(note).collect(),
        })
    }

    /// A column's type does not say how many dimensions its arrays have, and Arrow's must. So they are looked at first.
    async fn irregular_arrays(&self, columns: impl Iterator<Item = &Column>, from: &str) -> Result<Vec<String>> {
        let arrays: Vec<_> = columns.filter(|column| column.type_.is_array).map(|column| &column.name).collect();
        if arrays.is_empty() {
            return Ok(Vec::new());
        }
        let names = || arrays.iter().map(|name| identifier(name));
        let tests = sql::list(names().map(|it| format!("bool_or(array_ndims({it}) > 1 OR array_lower({it}, 1) <> 1)")));
        let query = format!("SELECT to_json(ARRAY[{tests}]) FROM (SELECT {} FROM {from}) arrays", sql::list(names()));
        let found: Vec<Option<bool>> =
            serde_json::from_str(&self.snapshot.leader.value(&query).await?.unwrap_or_default())?;
        Ok(arrays
            .into_iter()
            .zip(found)
            .filter(|(_, found)| *found == Some(true))
            .map(|(name, _)| name.clone())
            .collect())
    }

    /// By leaf, and within a leaf by page. None where the table must be read in one piece, through its own name.
    fn split<'t>(&self, members: impl Iterator<Item = &'t Table>) -> Option<Vec<String>> {
        let mut parts = Vec::new();
        for member in members {
            if !member.may_select || !member.may_use_schema || member.hides_rows || self.limit.is_some() {
                return None;
            }
            if member.kind == 'p' {
                continue;
            }
            let (name, Size { pages, bytes, .. }) = (member.sql_name(), self.sizes.get(&member.oid)?);
            let count =
                if self.snapshot.leader.version >= RANGE_SCANS { bytes.div_ceil(CHUNK_BYTES).min(*pages) } else { 1 };
            for index in 0..count.max(1) {
                let page = |index: u64| format!("'({},0)'", pages * index / count);
                // The last range is open, so that no page can be missed.
                let bounds = [
                    (index > 0).then(|| format!("ctid >= {}", page(index))),
                    (index + 1 < count).then(|| format!("ctid < {}", page(index + 1))),
                ];
                let condition = sql::joined(bounds.iter().flatten(), " AND ");
                parts.push(format!("ONLY {name}{}{condition}", if condition.is_empty() { "" } else { " WHERE " }));
            }
        }
        Some(parts)
    }
}

/// The field, the type that is sent, and the expression that gives it.
fn read(column: &Column, is_irregular_array: bool) -> (Field, SqlType, String) {
    let (name, wire, mut field) = (identifier(&column.name), column.type_.wire(), describe::field(column));
    let expression = match column.type_.name.as_str() {
        _ if wire == column.type_ => name,
        // A cast would add /32 to an address.
        "inet" if !wire.is_array => format!("abbrev({name})"),
        _ => format!("{name}::{wire}"),
    };
    if !is_irregular_array {
        return (field, wire, expression);
    }
    // Its own text has its own delimiter, which for box is no comma.
    let expression = if wire.is_text() { identifier(&column.name) } else { expression };
    field.metadata_mut().insert(types::HOLDS, "array");
    (field.with_data_type(DataType::Utf8), "text".into(), format!("{expression}::text"))
}
