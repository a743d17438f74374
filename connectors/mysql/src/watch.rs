//! Tokens that differ once a table has changed, from the times that the server keeps anyway.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datakit_connector::Watched;
use datakit_spec::tables;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    catalog::{Catalog, Table},
    connection::{Connection, Record, Server, error},
    sql,
};

pub async fn tokens(server: &Server, watched: &[Watched]) -> Result<Vec<Result<String>>> {
    let mut connection = Connection::open(server).await?;
    let limit = if connection.is_mariadb { "max_statement_time = 60" } else { "max_execution_time = 60000" };
    connection.run(&format!("SET SESSION {limit}")).await?;
    let times =
        "SELECT TABLE_NAME AS name, UPDATE_TIME AS updated, UPDATE_TIME >= NOW() - INTERVAL 1 SECOND AS is_recent
        FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE()";
    let (times, catalog) = (connection.records(times).await?, Catalog::read(&mut connection).await?);
    // They are in whole seconds, so the run that follows must not start within the same one.
    if times.iter().any(|it| it.number("is_recent") == 1) {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    let mut tokens = Vec::new();
    for Watched { pattern, query, .. } in watched {
        tokens.push(match query {
            Some(query) => of_query(&mut connection, query).await.context("spec.watch.query"),
            None => async { of_tables(&mut connection, matching(server, &catalog, pattern)?, &times).await }.await,
        });
    }
    connection.close().await;
    Ok(tokens)
}

/// Among the tables of a glob, a view is taken to follow them.
fn matching<'a>(server: &Server, catalog: &'a Catalog, pattern: &str) -> Result<Vec<&'a Table>> {
    let names = Vec::from_iter(catalog.0.keys().map(String::as_str));
    let names = tables::matching_in_database(&server.database, pattern, &names);
    let first = names.first().with_context(|| format!("no table matches {pattern:?}; correct spec.table"))?;
    let tables = Vec::from_iter(names.iter().map(|name| &catalog.0[*name]).filter(|table| !table.is_view));
    ensure!(
        !tables.is_empty(),
        "{first} is a view, which counts no changes; set spec.watch.query to one whose answer changes with the data"
    );
    Ok(tables)
}

async fn of_tables(connection: &mut Connection, tables: Vec<&Table>, times: &[Record]) -> Result<String> {
    let mut token = String::new();
    for Table { name, source, created, columns, .. } in tables {
        let updated = times.iter().find(|it| it.text("name") == name).map(|it| it.text("updated"));
        // MariaDB's TRUNCATE leaves both times as they were.
        let has_rows = match connection.is_true(&format!("EXISTS (SELECT 1 FROM {source})")).await {
            Err(error) if error::is_denied(&error) => false,
            answer => answer?,
        };
        token += &format!("{name} {created} {updated:?} {has_rows} {columns:?}\n");
    }
    Ok(token)
}

/// A hash of its rows, in any order.
async fn of_query(connection: &mut Connection, query: &str) -> Result<String> {
    connection.run("START TRANSACTION READ ONLY").await?;
    let (mut rows, mut sum) = (connection.select(&format!("SELECT * FROM {}", sql::derived(query))).await?, 0u64);
    while let Some(row) = rows.next().await? {
        sum = sum.wrapping_add(xxh3_64(row.bytes));
    }
    connection.run("COMMIT").await.map(|()| format!("{sum:x}"))
}
