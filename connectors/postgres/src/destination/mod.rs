//! Writes every table of a round in one transaction.
//!
//! Rows go straight into a table that is new or empty. For any other they wait in a temporary table, and at the end
//! only those that differ are written, so no lock that blocks a reader is taken while they arrive. Where it can, a
//! load leaves out the rows that the table has already.

mod apply;
mod attempts;
mod backlog;
mod cast;
mod changes;
mod copy;
mod counts;
mod deletion;
mod drift;
mod encode;
mod existing;
mod follow;
mod history;
mod incoming;
mod key_tables;
mod load;
mod merge;
mod migrate;
mod open;
mod ownership;
mod packed_keys;
mod renaming;
mod stage_checks;
mod staged_changes;
mod stored_rows;
mod written;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{Deletion, Destination, FailedTable, Round, RowCounts, Scope, StoredTable, Target};

use self::{copy::Copier, existing::Existing, load::Load};
use crate::{
    connection::{Connection, Server},
    server_error, sql, state,
};

/// Enough for the joins of a merge to keep out of temporary files as a rule, and little enough for a small server.
const RAISE_WORK_MEMORY: &str = "SELECT set_config('work_mem', '32MB', true)
    WHERE pg_size_bytes(current_setting('work_mem')) < 32 * 1024 * 1024;";

/// Of the server's stated room, which it can exceed by about half. A table, its stage and their indexes each take one.
const LOCKS_PER_TABLE: usize = 5;
/// Any server has the locks for so many.
const FEW_TABLES: usize = 50;

pub struct PostgresDestination {
    server: Arc<Server>,
    schema: Option<String>,
    round: Option<Round>,
    transaction: Option<Transaction>,
}

struct Transaction {
    connection: Connection,
    round: Round,
    /// For a table that names no schema.
    default_schema: Option<String>,
    copier: Copier,
    /// By quoted name, which is the order in which they are locked.
    loads: BTreeMap<String, Load>,
}

impl PostgresDestination {
    pub fn new(server: Arc<Server>, schema: Option<String>) -> PostgresDestination {
        PostgresDestination { server, schema, round: None, transaction: None }
    }

    async fn transaction(&mut self) -> Result<&mut Transaction> {
        let transaction = match self.transaction.take() {
            Some(open) => open,
            None => {
                let round = self.round.clone().context("no round has begun")?;
                let connection = self.server.connect().await?;
                let mut begin = self.server.begin(&connection, "ISOLATION LEVEL READ COMMITTED");
                begin += &format!("{}{RAISE_WORK_MEMORY} SET CONSTRAINTS ALL DEFERRED;", self.server.set_search_path());
                let current = connection.value(&format!("{begin} SELECT current_schema()")).await?;
                let default_schema = self.schema.clone().or(current);
                let (copier, loads) = Default::default();
                Transaction { connection, round, default_schema, copier, loads }
            }
        };
        Ok(self.transaction.insert(transaction))
    }
}

impl Transaction {
    fn schema(&self, namespace: Option<&str>) -> Result<String> {
        let schema = namespace.or(self.default_schema.as_deref());
        Ok(schema.context("no schema on the search path exists; name one in the output's table")?.into())
    }

    /// The key of the table's load, which is started if need be.
    async fn start(&mut self, target: &Target) -> Result<String> {
        let schema = self.schema(target.namespace.as_deref())?;
        let key = sql::table(Some(&schema), &target.name);
        if !self.loads.contains_key(&key) {
            let mut load = Load::new(target, &schema, self.loads.len(), &self.round);
            self.copier.finish(&self.connection).await?;
            load.look_at_table(&self.connection, &self.round)
                .await
                .with_context(|| FailedTable(target.name.clone()))?;
            self.loads.insert(key.clone(), load);
        }
        let load = &self.loads[&key];
        if load.target != *target {
            let first = &load.target.name;
            let second = &target.name;
            bail!("{first:?} and {second:?} are one table to PostgreSQL, which keeps 63 bytes of a name; rename one");
        }
        Ok(key)
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<String> {
        let key = self.start(target).await?;
        let renaming = &mut self.loads.get_mut(&key).context("the table is not open")?.renaming;
        let schema = &renaming.schema(schema).with_context(|| target.to_string())?;
        if self.loads[&key].knows(schema) {
            return Ok(key);
        }
        let held: usize = self.loads.values().filter_map(|load| Some(load.stored_rows()?.share())).sum();
        let load = self.loads.get_mut(&key).context("the table is not open")?;
        let room = stored_rows::MAX_ROWS.saturating_sub(held);
        self.copier.finish(&self.connection).await?;
        load.open(&self.connection, &self.round, schema, room).await.with_context(|| target.to_string())?;
        Ok(key)
    }
}

#[async_trait]
impl Destination for PostgresDestination {
    fn is_transactional(&self) -> bool {
        true
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        (self.round, self.transaction) = (Some(round.clone()), None);
        self.transaction().await.map(drop)
    }

    async fn reserve(&mut self, tables: usize) -> Result<()> {
        if tables <= FEW_TABLES {
            return Ok(());
        }
        let sessions = "current_setting('max_connections')::int8 + current_setting('max_prepared_transactions')::int8";
        let query = format!("SELECT json_build_array(current_setting('max_locks_per_transaction')::int8, {sessions})");
        let json = self.transaction().await?.connection.value(&query).await?.unwrap_or_default();
        let [locks, sessions]: [usize; 2] = serde_json::from_str(&json)?;
        ensure!(
            tables * LOCKS_PER_TABLE <= locks * sessions,
            "one transaction on this server can lock about {} tables, and the run writes {tables}; raise \
             max_locks_per_transaction to {}, or split the Transform",
            locks * sessions / LOCKS_PER_TABLE,
            (tables * LOCKS_PER_TABLE).div_ceil(sessions).next_power_of_two()
        );
        Ok(())
    }

    async fn inspect(&mut self, target: &Target) -> Result<Option<StoredTable>> {
        let transaction = self.transaction().await?;
        let schema = transaction.schema(target.namespace.as_deref())?;
        transaction.copier.finish(&transaction.connection).await?;
        written::inspect(&transaction.connection, &transaction.round, &schema, &target.name).await
    }

    async fn unique_keys(&mut self, target: &Target) -> Result<Vec<Vec<String>>> {
        let transaction = self.transaction().await?;
        let name = sql::table(Some(&transaction.schema(target.namespace.as_deref())?), &target.name);
        Ok(Existing::find(&transaction.connection, &name).await?.map(|it| it.links.unique_keys).unwrap_or_default())
    }

    async fn own_tables(&mut self, namespace: Option<&str>) -> Result<Vec<String>> {
        let transaction = self.transaction().await?;
        let Ok(schema) = transaction.schema(namespace) else { return Ok(Vec::new()) };
        written::own_tables(&transaction.connection, &transaction.round, &schema).await
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        self.transaction().await?.open(target, schema).await.map(drop)
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        let transaction = self.transaction().await?;
        let key = transaction.open(target, rows.schema_ref()).await?;
        let Transaction { connection, round, copier, loads, .. } = transaction;
        let load = loads.get_mut(&key).context("the table is not open")?;
        let rows = &load.renaming.rows(rows)?;
        let admitted =
            load.changes_mut().map(|it| it.admit(rows, target)).transpose().with_context(|| target.to_string())?;
        if let Some((_, true)) = admitted {
            copier.finish(connection).await?;
            load.truncate(connection, round).await?;
        }
        let rows = admitted.as_ref().map_or(rows, |(rows, _)| rows);
        let (statement, bytes, size) = load.encode(rows).with_context(|| target.to_string())?;
        copier.send(connection, &statement, &target.name, bytes).await?;
        load.merge_part_if_due(connection, round, copier).await?;
        if let Some(packed) = &mut load.packed {
            packed.send_if_many(connection, copier).await?;
        }
        Ok(size)
    }

    async fn close(&mut self, target: &Target) -> Result<()> {
        let Some(Transaction { connection, copier, loads, .. }) = &mut self.transaction else { return Ok(()) };
        let Some(load) = loads.values_mut().find(|it| it.has_buffers() && it.target == *target) else { return Ok(()) };
        copier.finish(connection).await?;
        load.end_rows(connection).await.with_context(|| target.to_string())
    }

    async fn discard(&mut self, target: &Target) -> Result<()> {
        let transaction = self.transaction().await?;
        let key = transaction.start(target).await?;
        let has_merged = transaction.loads[&key].changes().is_some_and(|changes| changes.has_merged);
        ensure!(!has_merged, "{target} has failed after some of its changes were applied; run again");
        transaction.loads.entry(key).and_modify(|load| load.is_discarded = true);
        Ok(())
    }

    async fn delete(&mut self, target: &Target, deletion: &Deletion) -> Result<()> {
        deletion::delete(self.transaction().await?, target, deletion).await.with_context(|| target.to_string())
    }

    async fn save_with_rows(&mut self, cursors: &[RecordBatch]) -> Result<bool> {
        let schema = self.schema.clone();
        let transaction = self.transaction().await?;
        transaction.copier.finish(&transaction.connection).await?;
        state::check_unmoved(&transaction.connection, schema.as_deref(), cursors).await?;
        state::save(&transaction.connection, schema.as_deref(), cursors).await.map(|()| true)
    }

    async fn check(&mut self) -> Result<()> {
        if self.transaction.as_ref().is_some_and(|open| open.connection.is_closed()) {
            bail!("the connection to PostgreSQL was lost");
        }
        Ok(())
    }

    async fn prepare(&mut self, scopes: &[Scope]) -> Result<()> {
        for Scope { target, before } in scopes {
            let transaction = self.transaction().await?;
            let key = transaction.start(target).await?;
            transaction.loads.entry(key).and_modify(|load| load.stale_before = Some(*before));
        }
        let Some(Transaction { connection, round, copier, loads, .. }) = &mut self.transaction else { return Ok(()) };
        apply::apply(connection, round, copier, loads.values_mut().filter(|load| load.is_due()).collect()).await?;
        connection.run("SET CONSTRAINTS ALL IMMEDIATE").await
    }

    fn prepared_counts(&self) -> Vec<(Target, RowCounts)> {
        let loads = self.transaction.iter().flat_map(|open| open.loads.values());
        loads.filter(|load| !load.is_discarded).map(|load| (load.target.clone(), load.counts)).collect()
    }

    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>> {
        self.prepare(&[]).await?;
        let counts = self.prepared_counts();
        let Some(Transaction { connection, .. }) = self.transaction.take() else { return Ok(counts) };
        // In a transaction that has failed, COMMIT alone would roll back and report no error.
        connection.run("SELECT; COMMIT").await.map_err(|error| match server_error::code(&error) {
            Some(_) => error,
            None => error.context("it is not known whether the commit took effect"),
        })?;
        connection.close().await;
        Ok(counts)
    }

    async fn abort(&mut self) {
        let Some(Transaction { connection, copier, .. }) = self.transaction.take() else { return };
        drop(copier);
        // The locks should be gone when this returns, but a statement that is still running is not waited for.
        if let Ok(Ok(())) = tokio::time::timeout(std::time::Duration::from_secs(2), connection.run("ROLLBACK")).await {
            connection.close().await;
        }
    }
}
