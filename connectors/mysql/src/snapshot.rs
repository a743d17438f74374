//! Connections that see one state of some tables, and where that state is in the log.
//!
//! MySQL cannot hand a snapshot to another session, nor say where one is. But snapshots that start while the log stands
//! still are the same, and are at its end.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::{Error, TableRequest};
use futures::future::join_all;
use tokio::sync::Mutex;

use crate::{
    catalog::{Catalog, Table},
    connection::{Connection, Server, error},
    point::Point,
};

/// A smaller table is not worth a second connection.
const SHARED_BYTES: u64 = 8 << 20;
const START: &str = "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY";
/// Before it does without helpers, or takes a lock.
const QUICK_TRIES: usize = 5;
const PATIENT_TRIES: usize = 200;
const LOCK_TRIES: usize = 10;

pub struct Snapshot {
    /// The first has every table locked against DDL, and the others the large ones.
    pub readers: Vec<Arc<Mutex<Connection>>>,
    /// If it was asked for.
    pub point: Option<Point>,
}

/// The column by whose ranges several connections can read it.
pub async fn dividing_column(connection: &mut Connection, table: &Table) -> Result<Option<String>> {
    if !table.has_snapshots() || table.bytes < SHARED_BYTES {
        return Ok(None);
    }
    let keys = connection.records(&format!("SHOW KEYS FROM {}", table.source)).await?;
    let first = keys.first().and_then(|key| table.column(key.text("Column_name")));
    Ok(first.filter(|it| it.is_key && it.is_integer() && it.may_select).map(|column| column.name.clone()))
}

impl Snapshot {
    /// `guard` keeps the tables from being swapped while the snapshots start, and is free again afterwards.
    pub async fn take(
        server: &Server,
        guard: &mut Connection,
        catalog: &Catalog,
        requests: &[TableRequest],
        needs_point: bool,
    ) -> Result<Snapshot> {
        let tables = requests.iter().map(|request| catalog.get(&request.name)).collect::<Result<Vec<_>>>()?;
        let mut large = Vec::new();
        guard.run("START TRANSACTION READ ONLY").await?;
        for (table, request) in tables.iter().zip(requests) {
            // The catalog hides the columns that the user may not read, and only * finds them out.
            hold(guard, table, if request.columns.is_none() { "*" } else { "1" }).await?;
            large.extend(dividing_column(guard, table).await?.map(|_| *table));
        }
        let helpers = if large.is_empty() || !logs_every_change(guard).await? { 0 } else { server.readers - 1 };
        let mut readers = vec![Connection::open(server).await?];
        // With no connection to be had, the others do its share.
        readers.extend(join_all((0..helpers).map(|_| Connection::open(server))).await.into_iter().flatten());
        // Behind a proxy, they may be on another replica.
        ensure!(readers[0].server_id == guard.server_id, Error::Transient("the server has just changed".into()));
        readers.retain(|reader| reader.server_id == guard.server_id);
        let point = start(server, guard, &mut readers, &tables, needs_point).await?;
        for (index, reader) in readers.iter_mut().enumerate() {
            // A migration that waits for the guard would make these wait for ever.
            reader.run("SET SESSION lock_wait_timeout = 1").await?;
            for table in if index == 0 { &tables } else { &large } {
                hold(reader, table, "1").await?;
            }
        }
        guard.run("UNLOCK TABLES").await?;
        guard.run("COMMIT").await?;
        if tables.iter().any(|table| table.engine.is_some() || table.is_view) {
            let now = Catalog::read(guard).await?;
            for Table { name, columns, engine, .. } in tables {
                let found = now.get(name)?;
                ensure!(
                    (&found.columns, &found.engine) == (columns, engine),
                    Error::Outdated(format!("{name} has just changed"))
                );
            }
        }
        Ok(Snapshot { readers: readers.into_iter().map(|reader| Arc::new(reader.into())).collect(), point })
    }

    pub async fn release(&self) {
        for reader in &self.readers {
            if let Ok(mut reader) = reader.try_lock() {
                // Its locks are gone by the time that this is answered.
                drop(reader.run("ROLLBACK").await);
                reader.close().await;
            }
        }
    }
}

/// Takes the table's metadata lock until the transaction ends. Any other trouble is left for the read to report.
async fn hold(connection: &mut Connection, table: &Table, columns: &str) -> Result<()> {
    let Err(error) = connection.run(&format!("SELECT {columns} FROM {} LIMIT 0", table.source)).await else {
        return Ok(());
    };
    let name = &table.name;
    match error::code(&error) {
        Some(error::LOCK_WAIT_TIMEOUT) => {
            bail!(Error::Outdated(format!("{name} is locked, or a migration is waiting for it")))
        }
        Some(1146) => bail!(Error::Outdated(format!("{name} has just been dropped"))),
        Some(1142 | 1143) if table.columns.iter().all(|column| column.may_select) => {
            bail!(
                "table {name:?}: this user may read only some of its columns; grant it SELECT on the table, or give the output a schema"
            )
        }
        Some(_) => Ok(()),
        None => Err(error),
    }
}

/// A replica need not log what it applies.
pub async fn logs_every_change(connection: &mut Connection) -> Result<bool> {
    let or_else = if connection.is_mariadb { " OR @@gtid_slave_pos = ''" } else { "" };
    connection.is_true(&format!("@@log_bin AND (@@log_slave_updates{or_else})")).await
}

/// It may drop all readers but the first.
async fn start(
    server: &Server,
    guard: &mut Connection,
    readers: &mut Vec<Connection>,
    tables: &[&Table],
    needs_point: bool,
) -> Result<Option<Point>> {
    if readers.len() > 1 || needs_point {
        match start_at_rest(guard, readers, QUICK_TRIES).await {
            Ok(None) => {}
            Err(error) if error::is_denied(&error) && !needs_point => {}
            outcome => return outcome,
        }
    }
    if needs_point && !guard.is_mariadb {
        match start_under_lock(guard, readers, tables).await {
            // Even so it has ended the guard's transaction.
            Err(error) if error::is_denied(&error) => {
                guard.run("START TRANSACTION READ ONLY").await?;
                for table in tables {
                    hold(guard, table, "1").await?;
                }
            }
            outcome => return outcome.map(Some),
        }
    }
    for mut helper in readers.drain(1..) {
        helper.close().await;
    }
    if !needs_point {
        return readers[0].run(START).await.map(|()| None);
    }
    let grant = format!("GRANT LOCK TABLES ON {}.* TO {}", crate::sql::identifier(&server.database), guard.account);
    let point = start_at_rest(guard, readers, PATIENT_TRIES).await?;
    point
        .with_context(|| format!("the server is too busy for a copy to find its place in the log; run: {grant}"))
        .map(Some)
}

/// None if the log has moved in each try.
async fn start_at_rest(guard: &mut Connection, readers: &mut [Connection], tries: usize) -> Result<Option<Point>> {
    for _ in 0..tries {
        let mut points = Vec::new();
        if !guard.is_mariadb {
            points.push(Point::of_end(guard).await?);
        }
        if guard.is_mariadb || !is_committing(guard).await? {
            join_all(readers.iter_mut().map(|reader| reader.run(START))).await.into_iter().collect::<Result<()>>()?;
            if guard.is_mariadb {
                for reader in readers.iter_mut() {
                    points.push(Point::of_snapshot(reader).await?);
                }
            } else {
                points.push(Point::of_end(guard).await?);
            }
            if points.iter().all(|point| *point == points[0]) {
                return Ok(points.pop());
            }
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..20))).await;
    }
    Ok(None)
}

/// Whether a transaction may be in the log and not yet visible.
async fn is_committing(connection: &mut Connection) -> Result<bool> {
    let anonymous = connection.record("SHOW GLOBAL STATUS LIKE 'Ongoing_anonymous_transaction_count'").await?;
    Ok(anonymous.number("Value") > 0 || connection.is_true("@@global.gtid_owned <> ''").await?)
}

/// The log may move meanwhile, but not for these tables. Their writers wait for about a second at most.
async fn start_under_lock(guard: &mut Connection, readers: &mut [Connection], tables: &[&Table]) -> Result<Point> {
    let locks = Vec::from_iter(tables.iter().map(|table| format!("{} READ", table.source))).join(", ");
    guard.run("SET SESSION lock_wait_timeout = 1").await?;
    for _ in 0..LOCK_TRIES {
        match guard.run(&format!("LOCK TABLES {locks}")).await {
            Err(error) if error::code(&error) == Some(error::LOCK_WAIT_TIMEOUT) => {
                tokio::time::sleep(Duration::from_secs(2)).await
            }
            outcome => {
                outcome?;
                join_all(readers.iter_mut().map(|reader| reader.run(START)))
                    .await
                    .into_iter()
                    .collect::<Result<()>>()?;
                return Point::of_end(guard).await;
            }
        }
    }
    bail!(Error::Transient("a copy cannot start while a long transaction writes to its tables on a busy server".into()))
}
