//! Reads tables in parallel, all under one snapshot.

mod chunks;
mod cursor;
mod decode;
mod describe;
pub mod identity;
mod reading;
mod restriction;
mod snapshot;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Error, ReadRequest, Reading, Source, SourceState, SourceTable, Split, TableRequest,
    state::{Entries, SavedCursors},
};

use self::{
    chunks::TablePlan,
    cursor::{Activity, CursorRead},
};
pub use self::{
    chunks::field_as_read,
    describe::{Database, name as table_name},
    snapshot::Snapshot,
};
use crate::{
    catalog::Table,
    connection::{Connection, Server},
};

pub struct PostgresSource {
    server: Arc<Server>,
    readers: usize,
    /// As a [`Selection`](datakit_connector::Selection) has it.
    query: Option<(String, String)>,
    /// The tables as they were last seen, for `begin` to lock.
    listed: Arc<Database>,
    idle: Option<Connection>,
    snapshot: Option<Arc<Snapshot>>,
    /// From `plan` until `read`.
    planned: Vec<(String, Result<TablePlan>)>,
    /// As of the snapshot, if a table has a cursor: the transactions, and by oid what those tables are.
    inspected: Option<(Activity, BTreeMap<u32, SourceTable>)>,
}

impl PostgresSource {
    pub fn new(server: Arc<Server>, readers: usize, query: Option<(String, String)>) -> PostgresSource {
        PostgresSource {
            query,
            server,
            readers,
            listed: Arc::default(),
            idle: None,
            snapshot: None,
            planned: Vec::new(),
            inspected: None,
        }
    }

    async fn connection(&mut self) -> Result<Connection> {
        match self.idle.take().filter(|connection| !connection.is_closed()) {
            Some(connection) => Ok(connection),
            None => self.server.connect().await,
        }
    }

    fn cursor_read<'a>(&'a self, request: &'a TableRequest) -> Result<Option<(CursorRead<'a>, &'a SourceTable)>> {
        let (Some(snapshot), Some((activity, identities)), Some(cursor)) =
            (&self.snapshot, &self.inspected, &request.cursor)
        else {
            return Ok(None);
        };
        let table = snapshot.database.get(&request.name)?;
        let identity = identities.get(&table.oid).context("the table has just been dropped")?;
        Ok(Some((CursorRead { snapshot, activity, table, name: &request.name, cursor }, identity)))
    }
}

fn has_same_columns(listed: &Table, now: &Table) -> bool {
    let columns =
        |it: &Table| Vec::from_iter(it.columns.iter().map(|it| (it.name.clone(), it.type_.clone(), it.is_key)));
    columns(listed) == columns(now)
}

pub async fn read_with_arrays_as_text(
    snapshot: Arc<Snapshot>,
    request: &ReadRequest,
    readers: usize,
) -> Result<Box<dyn Reading>> {
    let tables = chunks::plan(&snapshot, request, true).await?;
    Ok(Box::new(reading::start(snapshot, tables, readers, request.allows_errors)))
}

#[async_trait]
impl Source for PostgresSource {
    fn is_snapshot(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let connection = self.connection().await?;
        connection.run(&self.server.begin(&connection, "READ ONLY")).await?;
        self.listed = Arc::new(match &self.query {
            Some((table, query)) => {
                connection.run(&self.server.set_search_path()).await?;
                Database::of_query(&connection, table, query).await?
            }
            None => Database::read(&connection).await?,
        });
        connection.run("COMMIT").await?;
        self.idle = Some(connection);
        Ok(self.listed.schemas())
    }

    async fn begin(&mut self, tables: &[TableRequest]) -> Result<()> {
        self.snapshot = None;
        let connection = self.connection().await?;
        let snapshot = Snapshot::take(self.server.clone(), connection, &self.listed, tables, None).await?;
        let mut oids = Vec::new();
        for TableRequest { name, .. } in tables.iter().filter(|table| table.cursor.is_some()) {
            let table = snapshot.database.get(name)?;
            // The columns that were listed are those that the cursor will be saved as valid for.
            let is_as_listed = has_same_columns(self.listed.get(name)?, table);
            ensure!(is_as_listed, Error::Outdated(format!("{name} has just changed")));
            oids.push(table.oid);
        }
        self.inspected = match oids.is_empty() {
            true => None,
            false => {
                let identities = match snapshot.database.tables().find(|table| table.query.is_some()) {
                    Some(table) => [(table.oid, identity::of_query(&snapshot.leader, table).await?)].into(),
                    None => identity::read(&snapshot.leader, &oids).await?,
                };
                Some((Activity::read(&snapshot).await?, identities))
            }
        };
        (self.listed, self.snapshot) = (snapshot.database.clone(), Some(Arc::new(snapshot)));
        Ok(())
    }

    async fn inspect(&mut self, table: &TableRequest, cursors: &SavedCursors) -> Result<Option<SourceState>> {
        let Some((read, identity)) = self.cursor_read(table)? else { return Ok(None) };
        Ok(Some(SourceState {
            table: identity.clone(),
            position_keys: vec![read.key()],
            position_lost: read.why_lost(cursors.get(&read.key())).await?.map(String::from),
            is_current_state: true,
        }))
    }

    async fn still_has(&mut self, table: &TableRequest, positions: &Entries, rows: Option<u64>) -> Result<bool> {
        let Some((read, _)) = self.cursor_read(table)? else { return Ok(false) };
        let (Some(position), Some(rows)) = (positions.get(&read.key()), rows) else { return Ok(false) };
        Ok(read.count_unchanged(position).await? == Some(rows))
    }

    async fn plan(&mut self, request: &ReadRequest) -> Result<Vec<Split>> {
        let snapshot = self.snapshot.as_ref().context("a read came before its round began")?;
        self.planned = chunks::plan(snapshot, request, false).await.map_err(|error| snapshot.explain(error))?;
        let mut splits = Vec::new();
        for (table, plan) in &self.planned {
            let queries = plan.iter().flat_map(|plan| &plan.queries);
            splits.extend(queries.map(|query| Split { table: table.clone(), part: query.clone() }));
        }
        Ok(splits)
    }

    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>> {
        let snapshot = self.snapshot.clone().context("a read came before its round began")?;
        let mut tables = std::mem::take(&mut self.planned);
        ensure!(tables.len() == request.tables.len(), "a read came before its plan");
        let mut queries: BTreeMap<String, Vec<String>> = BTreeMap::new();
        splits.into_iter().for_each(|split| queries.entry(split.table).or_default().push(split.part));
        for (table, plan) in &mut tables {
            if let Ok(plan) = plan {
                plan.keep_only(queries.remove(table).unwrap_or_default());
            }
        }
        Ok(Box::new(reading::start(snapshot, tables, self.readers, request.allows_errors)))
    }

    async fn end(&mut self) {
        if let Some(snapshot) = self.snapshot.take().and_then(Arc::into_inner) {
            snapshot.release().await;
        }
        if let Some(connection) = self.idle.take() {
            connection.close().await;
        }
    }
}
