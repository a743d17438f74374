//! What the server and the user need for its log to hold every change.

use anyhow::Result;

use super::dump::Dump;
use crate::{
    connection::{Connection, Server, error},
    point::{self, Point},
    snapshot,
};

/// Each as the statement or the setting that meets it.
pub async fn unmet(server: &Server, connection: &mut Connection) -> Result<Vec<String>> {
    let (mut fixes, account) = (Vec::new(), connection.account.clone());
    if !connection.is_true("@@log_bin").await? {
        return Ok(vec!["start the server with log_bin, and binlog_format = ROW".into()]);
    }
    if !snapshot::logs_every_change(connection).await? {
        fixes.push("start the server with log_slave_updates = ON".into());
    }
    let settings = [("binlog_format", "ROW"), ("binlog_row_image", "FULL"), ("binlog_row_value_options", "")];
    for (name, value) in &settings[..if connection.is_mariadb { 2 } else { 3 }] {
        if !connection.is_true(&format!("@@global.{name} = '{value}'")).await? {
            let scope = if connection.is_mariadb { "GLOBAL" } else { "PERSIST" };
            fixes.push(format!("SET {scope} {name} = '{value}'"));
        }
    }
    let status = match point::log_status(connection).await {
        Err(error) if error::is_denied(&error) => {
            fixes.push(format!("GRANT REPLICATION CLIENT, REPLICATION SLAVE ON *.* TO {account}"));
            return Ok(fixes);
        }
        status => status?,
    };
    let lists = |filter: &str| status.text(filter).split(',').any(|name| name.eq_ignore_ascii_case(&server.database));
    if lists("Binlog_Ignore_DB") || !(status.text("Binlog_Do_DB").is_empty() || lists("Binlog_Do_DB")) {
        fixes.push("start the server with no binlog_do_db or binlog_ignore_db that leaves this database out".into());
    }
    match Dump::start(server, &connection.server_id, &Point::start_of(status.text("File"))).await {
        Err(error) if error::is_denied(&error) => fixes.push(format!("GRANT REPLICATION SLAVE ON *.* TO {account}")),
        outcome => drop(outcome?),
    }
    Ok(fixes)
}
