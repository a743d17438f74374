//! The queries that together read each row of a table once.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{ReadRequest, TableRequest, state::SavedCursors, table, types};
use serde::Deserialize;

use super::{
    cursor::{Activity, CursorRead, Increment},
    describe, restriction,
    snapshot::Snapshot,
};
use crate::{
    catalog::{Column, Storage, Table},
    sql::{self, identifier},
    types::Form,
};

/// About what a reader may hold while it waits for its turn to deliver.
pub const CHUNK_BYTES: u64 = 6 << 20;
/// The first version that can scan a range of ctids.
const RANGE_SCANS: u32 = 14;

pub struct TablePlan {
    /// A column that is not read has the type `Null`.
    pub schema: SchemaRef,
    /// How each column is sent, if it is.
    pub forms: Box<[Option<Form>]>,
    pub queries: Vec<String>,
    pub notes: Vec<String>,
    /// To save once every query has been read.
    pub cursor: Option<RecordBatch>,
}

impl TablePlan {
    /// The cursor is that of all the rows, so it goes with any of them.
    pub fn keep_only(&mut self, queries: Vec<String>) {
        if queries != self.queries {
            self.queries = queries;
            self.cursor = None;
        }
    }
}

#[derive(Deserialize)]
struct Size {
    oid: u32,
    pages: u64,
    /// With values that are stored out of line.
    bytes: u64,
}

/// A table that cannot be read has its error in the place of its plan.
pub async fn plan(
    snapshot: &Snapshot,
    request: &ReadRequest,
    has_arrays_as_text: bool,
) -> Result<Vec<(String, Result<TablePlan>)>> {
    let wanted = &request.tables;
    let mut oids = Vec::new();
    for table in wanted {
        oids.extend(snapshot.database.family(snapshot.database.get(&table.name)?).keys().map(u32::to_string));
    }
    let query = format!(
        "SELECT oid::int8, pg_relation_size(oid) / current_setting('block_size')::int AS pages,
           pg_relation_size(oid) + coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0) AS bytes
         FROM pg_class WHERE oid = ANY ('{{{}}}') AND relkind IN ('r', 'm')",
        sql::list(oids)
    );
    let sizes = snapshot.leader.rows(&query).await?.into_iter().map(|size: Size| (size.oid, size)).collect();
    let cursors = match request.cursors.as_ref().filter(|_| wanted.iter().any(|table| table.cursor.is_some())) {
        Some(table) => Some((Activity::read(snapshot).await?, SavedCursors::load(table).await?)),
        None => None,
    };
    let (mut planner, mut plans) =
        (Planner { snapshot, sizes, limit: request.limit, has_arrays_as_text, cursors }, Vec::new());
    if snapshot.is_short_of_locks() {
        snapshot.leader.run("SAVEPOINT plan").await?;
    }
    for table in wanted {
        let plan = match planner.check_visible(table) {
            Ok(()) => Ok(planner.table(table).await.with_context(|| format!("table {:?}", table.name))?),
            Err(error) => Err(error),
        };
        plans.push((table.name.clone(), plan));
        if snapshot.is_short_of_locks() {
            snapshot.leader.run("ROLLBACK TO plan").await?;
        }
    }
    Ok(plans)
}

struct Planner<'a> {
    snapshot: &'a Snapshot,
    sizes: BTreeMap<u32, Size>,
    limit: Option<usize>,
    has_arrays_as_text: bool,
    cursors: Option<(Activity, SavedCursors)>,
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

    async fn table(&mut self, request: &TableRequest) -> Result<TablePlan> {
        let database = &{ self.snapshot }.database;
        let table = database.get(&request.name)?;
        let (mut members, mut excluded) = (database.family(table), Vec::new());
        for child in &request.without {
            excluded.extend(database.family(database.get(child)?).into_keys());
        }
        members.retain(|oid, _| !excluded.contains(oid));
        let increment = self.increment(table, request).await?;
        let is_new = increment.as_ref().and_then(|increment| increment.condition.clone());
        let is_own = (!excluded.is_empty())
            .then(|| format!("tableoid NOT IN ({})", sql::list(excluded.iter().map(u32::to_string))));
        let is_wanted = restriction::condition(table, &request.restrictions);
        let mut whole = filtered(table.sql_name(), [&is_own, &is_new, &is_wanted]);
        whole.extend(self.limit.map(|rows| format!(" LIMIT {rows}")));

        let is_needed = |column: &&Column| request.columns.as_ref().is_none_or(|needed| needed.contains(&column.name));
        let irregular = self.irregular_arrays(table.columns.iter().filter(is_needed), &whole).await?;
        let (mut fields, mut forms, mut selected) = (Vec::new(), Vec::new(), Vec::new());
        for column in &table.columns {
            let read = is_needed(&column).then(|| read(column, irregular.contains(&column.name)));
            let unread = || describe::field(column).with_data_type(DataType::Null).with_nullable(true);
            let mut field = read.as_ref().map_or_else(unread, |(field, ..)| field.clone());
            // Children that inherit are not bound by their parent's key.
            if table.kind != 'p' && members.len() > 1 {
                field.metadata_mut().remove(table::PRIMARY_KEY);
            }
            fields.push(field);
            forms.push(read.as_ref().map(|(_, form, _)| *form));
            selected.extend(read.map(|(.., expression)| expression));
        }
        // An index finds new or wanted rows at once, where each range would go through it again.
        let is_indexed = is_new.is_some() || (is_wanted.is_some() && self.uses_index(&whole).await?);
        let parts = self.split(members.values().copied(), &is_wanted).filter(|_| !is_indexed).unwrap_or(vec![whole]);
        let note = |column| {
            format!(
                "{}.{column} has arrays of several dimensions or other bounds, so it is text in files",
                request.name
            )
        };
        let mut schema = Schema::new_with_metadata(fields, [(table::NAME, &*request.name), (table::BUILT_IN, "true")]);
        let (mut notes, mut cursor) = (Vec::from_iter(irregular.iter().map(note)), None);
        if let Some((increment, (_, cursors))) = increment.zip(self.cursors.as_mut()) {
            schema.metadata.insert(table::RESUMES_FROM, increment.resumes_from);
            if let Some(why) = increment.repeats {
                schema.metadata.insert(table::REPEATS, why);
            }
            notes.extend(increment.note);
            cursor = Some(cursors.advance([increment.entry].into())?);
        }
        Ok(TablePlan {
            schema: Arc::new(schema),
            forms: forms.into(),
            queries: parts.iter().map(|from| format!("SELECT {} FROM {from}", sql::list(&selected))).collect(),
            notes,
            cursor,
        })
    }

    async fn uses_index(&self, from: &str) -> Result<bool> {
        let plan = self.snapshot.leader.value(&format!("EXPLAIN (FORMAT JSON) SELECT * FROM {from}")).await?;
        Ok(plan.is_some_and(|plan| plan.contains("\"Index Cond\"")))
    }

    async fn increment(&self, table: &Table, request: &TableRequest) -> Result<Option<Increment>> {
        let Some((cursor, (activity, saved))) = request.cursor.as_ref().zip(self.cursors.as_ref()) else {
            return Ok(None);
        };
        CursorRead { snapshot: self.snapshot, activity, table, name: &request.name, cursor }.plan(saved).await.map(Some)
    }

    /// A column's type does not say how many dimensions its arrays have, and Arrow's must. So they are looked at first.
    async fn irregular_arrays(&self, columns: impl Iterator<Item = &Column>, from: &str) -> Result<Vec<String>> {
        let arrays: Vec<_> = columns.filter(|column| column.type_.is_array).map(|column| &column.name).collect();
        if arrays.is_empty() || self.has_arrays_as_text {
            return Ok(arrays.into_iter().cloned().collect());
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
    fn split<'t>(&self, members: impl Iterator<Item = &'t Table>, is_wanted: &Option<String>) -> Option<Vec<String>> {
        let mut parts = Vec::new();
        for member in members {
            if !member.may_select || !member.may_use_schema || member.hides_rows || self.limit.is_some() {
                return None;
            }
            if member.storage != Storage::Heap {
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
                parts.push(filtered(format!("ONLY {name}"), [&bounds[0], &bounds[1], is_wanted]));
            }
        }
        Some(parts)
    }
}

fn filtered(table: String, conditions: [&Option<String>; 3]) -> String {
    match sql::joined(conditions.into_iter().flatten(), " AND ") {
        none if none.is_empty() => table,
        condition => format!("{table} WHERE {condition}"),
    }
}

pub fn field_as_read(column: &Column, is_array_as_text: bool) -> Field {
    read(column, is_array_as_text).0
}

/// The field, the form that is sent, and the expression that gives it.
fn read(column: &Column, is_irregular_array: bool) -> (Field, Form, String) {
    let (name, wire, mut field) = (identifier(&column.name), column.type_.wire(), describe::field(column));
    let expression = match column.type_.name.as_str() {
        _ if wire == column.type_ => name,
        // A cast would add /32 to an address.
        "inet" if !wire.is_array => format!("abbrev({name})"),
        _ => format!("{name}::{wire}"),
    };
    if !is_irregular_array {
        return (field, wire.form(), expression);
    }
    // Its own text has its own delimiter, which for box is no comma.
    let expression = if wire.is_text() { identifier(&column.name) } else { expression };
    field.metadata_mut().insert(types::HOLDS, "array");
    (field.with_data_type(DataType::Utf8), Form::Plain, format!("{expression}::text"))
}
