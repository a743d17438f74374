//! The queries that together read each row of a table once.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{ReadRequest, TableRequest, state::SavedCursors, table, types};

use super::{
    cursor::{Activity, CursorRead, Increment},
    describe,
    findings::{self, Findings},
    ranges::{self, Range},
    restriction,
    resume::{self, Changed, Healing, Point, Resumable},
    snapshot::Snapshot,
};
use crate::{
    catalog::{Column, Table},
    sql::{self, identifier},
    types::Form,
};

#[derive(Clone)]
pub struct TablePlan {
    /// A column that is not read has the type `Null`.
    pub schema: SchemaRef,
    /// How each column is sent, if it is.
    pub forms: Box<[Option<Form>]>,
    pub queries: Vec<String>,
    pub notes: Vec<String>,
    /// To save once every query has been read.
    pub cursor: Option<RecordBatch>,
    /// About how much of the table's size each query stands for.
    pub weight: u64,
    /// By the index of a query: what a first copy has reached once that has been read.
    pub points: BTreeMap<usize, String>,
    /// Set if it goes on from an earlier copy. It reads the keys of the rows that have changed since.
    pub superseded: Option<Arc<TablePlan>>,
}

/// How the tables of one request are to be read.
#[derive(Default)]
pub struct Planning {
    pub has_arrays_as_text: bool,
    /// Those of another shard. Any that it lacks are added.
    pub findings: Findings,
    /// By table, for a log's copy.
    pub healing: BTreeMap<String, Healing>,
}

/// A table that cannot be read has its error in the place of its plan.
pub async fn plan(
    snapshot: &Snapshot,
    request: &ReadRequest,
    planning: &mut Planning,
) -> Result<Vec<(String, Result<TablePlan, String>)>> {
    let wanted = &request.tables;
    if planning.findings.sizes.is_empty() {
        let names = Vec::from_iter(wanted.iter().map(|table| table.name.as_str()));
        planning.findings.sizes = findings::sizes(&snapshot.leader, &snapshot.database, &names).await?;
    }
    let cursors = match request.cursors.as_ref().filter(|_| wanted.iter().any(|table| table.cursor.is_some())) {
        Some(table) => Some((Activity::read(snapshot).await?, SavedCursors::load(table).await?)),
        None => None,
    };
    let mut planner = Planner { snapshot, planning, limit: request.limit, cursors };
    let mut plans = Vec::new();
    if snapshot.is_short_of_locks() {
        snapshot.leader.run("SAVEPOINT plan").await?;
    }
    for table in wanted {
        let plan = match planner.check_visible(table) {
            Ok(()) => Ok(planner.table(table).await.with_context(|| format!("table {:?}", table.name))?),
            Err(error) => Err(error.to_string()),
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
    planning: &'a mut Planning,
    limit: Option<usize>,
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
        let irregular = match self.planning.findings.irregular_arrays.get(&request.name) {
            Some(known) => known.clone(),
            None => self.irregular_arrays(table.columns.iter().filter(is_needed), &whole).await?,
        };
        self.planning.findings.irregular_arrays.insert(request.name.clone(), irregular.clone());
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
        let is_indexed = is_new.is_some() || (is_wanted.is_some() && self.uses_index(&request.name, &whole).await?);
        let is_split = !is_indexed && self.limit.is_none();
        let sizes = &self.planning.findings.sizes;
        let healing = self.healing(table, request, increment.as_ref()).filter(|_| is_split && excluded.is_empty());
        let resumable = match healing {
            Some(healing) => resume::plan(self.snapshot, table, sizes, request.reached.as_deref(), healing).await?,
            None => None,
        };
        let (ranges, points, repair) = match resumable {
            Some(Resumable { ranges, points, repair }) => (Some(ranges), points, repair),
            None => {
                (ranges::by_page(self.snapshot, &members, sizes, (0, 0)).filter(|_| is_split), BTreeMap::new(), None)
            }
        };
        let from = |Range { table, conditions: [start, end], .. }| filtered(table, [&start, &end, &is_wanted]);
        let mut parts = ranges.map_or(vec![whole], |ranges| ranges.into_iter().map(from).collect());
        let (changed, again) = repair.unzip();
        parts.extend(again.map(|again| filtered(table.sql_name(), [&Some(again), &is_wanted, &None])));
        let weight = findings::bytes(sizes, database, &request.name)? / parts.len().max(1) as u64;
        let superseded = changed.map(|changed| Arc::new(keys_plan(table, &request.name, &changed, &irregular)));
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
            weight: weight.max(1),
            points,
            superseded,
        })
    }

    async fn uses_index(&mut self, table: &str, from: &str) -> Result<bool> {
        if let Some(known) = self.planning.findings.is_indexed.get(table) {
            return Ok(*known);
        }
        let plan = self.snapshot.leader.value(&format!("EXPLAIN (FORMAT JSON) SELECT * FROM {from}")).await?;
        let is_indexed = plan.is_some_and(|plan| plan.contains("\"Index Cond\""));
        self.planning.findings.is_indexed.insert(table.into(), is_indexed);
        Ok(is_indexed)
    }

    fn cursor_read<'r>(
        &'r self,
        table: &'r Table,
        request: &'r TableRequest,
    ) -> Option<(CursorRead<'r>, &'r SavedCursors)> {
        let (cursor, (activity, saved)) = request.cursor.as_ref().zip(self.cursors.as_ref())?;
        Some((CursorRead { snapshot: self.snapshot, activity, table, name: &request.name, cursor }, saved))
    }

    /// None unless it is a first copy that a later one could go on from.
    fn healing(&self, table: &Table, request: &TableRequest, increment: Option<&Increment>) -> Option<Healing> {
        let Some((read, _)) = self.cursor_read(table, request) else {
            return self.planning.healing.get(&request.name).cloned();
        };
        let key = Vec::from_iter(table.columns.iter().filter(|it| it.is_key).map(|it| it.name.clone()));
        // Children that inherit are not bound by their parent's key.
        let has_key = !key.is_empty() && (table.kind == 'p' || self.snapshot.database.family(table).len() == 1);
        let now = increment.filter(|_| request.is_resumable && has_key && read.can_be_healed())?.entry.1.clone();
        let point = request.reached.as_deref().and_then(Point::parse);
        let changed = point.and_then(|point| read.has_changed_since(&point.since, point.is_by_key));
        let changed = changed.map(|condition| Changed {
            key,
            keys: format!("{} WHERE {condition}", table.sql_name()),
            condition,
        });
        Some(Healing { now, changed, prefers_key: true })
    }

    async fn increment(&self, table: &Table, request: &TableRequest) -> Result<Option<Increment>> {
        let Some((read, saved)) = self.cursor_read(table, request) else { return Ok(None) };
        read.plan(saved).await.map(Some)
    }

    /// A column's type does not say how many dimensions its arrays have, and Arrow's must. So they are looked at first.
    async fn irregular_arrays(&self, columns: impl Iterator<Item = &Column>, from: &str) -> Result<Vec<String>> {
        let arrays: Vec<_> = columns.filter(|column| column.type_.is_array).map(|column| &column.name).collect();
        if arrays.is_empty() || self.planning.has_arrays_as_text {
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
}

fn keys_plan(table: &Table, name: &str, changed: &Changed, irregular: &[String]) -> TablePlan {
    let columns = table.columns.iter().filter(|column| changed.key.contains(&column.name));
    let (fields, forms, selected): (Vec<_>, Vec<_>, Vec<_>) =
        columns.map(|column| read(column, irregular.contains(&column.name))).collect();
    TablePlan {
        schema: Arc::new(Schema::new_with_metadata(fields, [(table::NAME, name)])),
        forms: forms.into_iter().map(Some).collect(),
        queries: vec![format!("SELECT {} FROM {}", sql::list(selected), changed.keys)],
        notes: Vec::new(),
        cursor: None,
        weight: 0,
        points: BTreeMap::new(),
        superseded: None,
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
