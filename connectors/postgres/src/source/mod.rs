//! Reads tables in parallel, all under one snapshot.

mod chunks;
mod cursor;
mod decode;
mod describe;
mod findings;
pub mod identity;
mod ranges;
mod reading;
mod restriction;
pub mod resume;
mod snapshot;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Error, Portion, ReadRequest, Reading, Sharing, Source, SourceState, SourceTable, Split, TableRequest,
    state::{Entries, SavedCursors},
};

pub use self::{
    chunks::field_as_read,
    describe::{Database, name as table_name},
    snapshot::Snapshot,
};
use self::{
    chunks::{Planning, TablePlan},
    cursor::{Activity, CursorRead},
    findings::Findings,
    resume::Healing,
};
use crate::{
    catalog::Table,
    connection::{Connection, Server},
    server_error,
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
    /// By table, as `plan` left them.
    planned: BTreeMap<String, Result<TablePlan, String>>,
    /// What they followed from.
    findings: Findings,
    /// Another shard's read, for `begin` to join.
    joined: Option<Sharing>,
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
            planned: BTreeMap::new(),
            findings: Findings::default(),
            joined: None,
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

/// For a log's copy, whose arrays are all text.
pub async fn read_for_log(
    snapshot: Arc<Snapshot>,
    request: &ReadRequest,
    healing: BTreeMap<String, Healing>,
    readers: usize,
) -> Result<Box<dyn Reading>> {
    let mut planning = Planning { has_arrays_as_text: true, healing, ..Planning::default() };
    let tables = chunks::plan(&snapshot, request, &mut planning).await?;
    Ok(Box::new(reading::start(snapshot, tables, readers, request)))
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
        let exported = self.joined.as_ref().map(|joined| joined.snapshot.as_str());
        let snapshot = match Snapshot::take(self.server.clone(), connection, &self.listed, tables, exported).await {
            Err(error) if exported.is_some() && server_error::code(&error).is_some() => {
                bail!(Error::Outdated(format!("cannot take over another shard's snapshot: {error:#}")))
            }
            taken => taken?,
        };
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
        let findings = self.joined.as_ref().map(|joined| serde_json::from_str(&joined.plan)).transpose()?;
        let mut planning = Planning { findings: findings.unwrap_or_default(), ..Planning::default() };
        let planned = chunks::plan(snapshot, request, &mut planning).await.map_err(|error| snapshot.explain(error))?;
        self.planned = planned.into_iter().collect();
        self.findings = planning.findings;
        let mut splits = Vec::new();
        for (table, plan) in &self.planned {
            let queries = plan.iter().flat_map(|plan| &plan.queries);
            splits.extend(queries.map(|query| Split { table: table.clone(), part: query.clone() }));
        }
        Ok(splits)
    }

    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>> {
        let snapshot = self.snapshot.clone().context("a read came before its round began")?;
        let mut wanted: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        splits.into_iter().for_each(|split| _ = wanted.entry(split.table).or_default().insert(split.part));
        let mut tables = Vec::new();
        for TableRequest { name, .. } in &request.tables {
            let mut plan = self.planned.get(name).context("a read came before its plan")?.clone();
            if let Ok(plan) = &mut plan {
                let all = plan.queries.len();
                plan.queries.retain(|query| wanted.get(name).is_some_and(|wanted| wanted.contains(query)));
                // The cursor is that of all the rows.
                plan.cursor.take_if(|_| plan.queries.len() < all && !matches!(request.portion, Portion::Rest(_)));
            }
            tables.push((name.clone(), plan));
        }
        Ok(Box::new(reading::start(snapshot, tables, self.readers, &request)))
    }

    async fn large_tables(&mut self, tables: &[&str]) -> Result<BTreeSet<String>> {
        let Some(snapshot) = &self.snapshot else { return Ok(BTreeSet::new()) };
        resume::large_tables(&snapshot.leader, &snapshot.database, tables).await
    }

    fn share(&self) -> Result<Option<Sharing>> {
        let snapshot = self.snapshot.as_ref().context("its round has not begun")?.id.clone();
        Ok(Some(Sharing { plan: serde_json::to_string(&self.findings)?, snapshot }))
    }

    fn join(&mut self, sharing: Sharing) {
        self.joined = Some(sharing);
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
