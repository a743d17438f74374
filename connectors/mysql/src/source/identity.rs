//! What a table and its columns are, as far as rows that were read earlier depend on it.

use anyhow::Result;
use datakit_connector::SourceTable;

use crate::{
    catalog::{Table, digest},
    connection::{Connection, Server, error},
    sql,
};

pub async fn read(server: &Server, connection: &mut Connection, table: &Table) -> Result<SourceTable> {
    let (id, alterations) = match table.engine {
        Some(_) => in_storage(server, connection, table).await?,
        None if table.is_view => (digest(&definition(connection, table).await?), String::new()),
        None => (digest(&table.source), String::new()),
    };
    let columns = table.columns.iter().enumerate().map(|(place, column)| {
        (column.name.clone(), digest(&format!("{place} {} {alterations}", column.definition(server))))
    });
    Ok(SourceTable { server: connection.server_id.clone(), id, columns: columns.collect() })
}

async fn definition(connection: &mut Connection, view: &Table) -> Result<String> {
    let query = format!(
        "(SELECT MAX(VIEW_DEFINITION) FROM information_schema.VIEWS WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = {})",
        sql::literal(&view.name)
    );
    Ok(connection.value(&query).await?.unwrap_or_default())
}

/// What differs after a TRUNCATE, a swap or a rebuild, and what differs after a column has been dropped in place.
async fn in_storage(server: &Server, connection: &mut Connection, table: &Table) -> Result<(String, String)> {
    // MariaDB has the names of the files, and MySQL those of the tables.
    let spelt = |name: &str| match connection.is_mariadb {
        true => format!("CONVERT(BINARY CONVERT({} USING filename) USING utf8mb4)", sql::literal(name)),
        false => sql::literal(name),
    };
    let name = format!("CONCAT({}, '/', {})", spelt(&server.database), spelt(&table.name));
    let list = if connection.is_mariadb { "INNODB_SYS_TABLES" } else { "INNODB_TABLES" };
    let query = format!(
        "SELECT * FROM information_schema.{list}
         WHERE LOWER(CONVERT(SUBSTRING_INDEX(NAME, '#', 1) USING utf8mb4)) = LOWER({name}) ORDER BY TABLE_ID"
    );
    let found = match connection.records(&query).await {
        Err(error) if error::is_denied(&error) => Vec::new(),
        found => found?,
    };
    let Some(first) = found.first() else { return Ok((table.created.clone(), String::new())) };
    let ids = String::from_iter(found.iter().map(|part| format!("{} ", part.text("TABLE_ID"))));
    // MariaDB has no count of them, but each gives the table a new time.
    let alterations = if connection.is_mariadb { &table.created } else { first.text("TOTAL_ROW_VERSIONS") };
    Ok((digest(&ids), format!("{alterations} {}", first.text("N_COLS"))))
}
