//! A place in a server's binary log.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::{
    connection::{Connection, Record},
    gtids::{Domains, Gtids},
    sql,
};

/// It is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub file: String,
    pub offset: u64,
    /// All transactions before it, under MySQL's `gtid_mode = ON`.
    pub gtids: Option<Gtids>,
    /// Likewise on MariaDB.
    pub domains: Option<Domains>,
}

/// That which ends the name of a file of the log.
pub fn file_number(file: &str) -> u64 {
    file.rsplit('.').next().and_then(|number| number.parse().ok()).unwrap_or(0)
}

pub async fn log_status(connection: &mut Connection) -> Result<Record> {
    let is_renamed = !connection.is_mariadb && connection.version >= (8, 2);
    let found = connection.records(if is_renamed { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" }).await?;
    found.into_iter().next().context("the server has no binary log")
}

impl Point {
    /// After its magic number.
    pub fn start_of(file: &str) -> Point {
        Point { file: file.into(), offset: 4, ..Point::default() }
    }

    /// Where the log ends now.
    pub async fn of_end(connection: &mut Connection) -> Result<Point> {
        let status = log_status(connection).await?;
        let has_gtids = !connection.is_mariadb && connection.is_true("@@gtid_mode = 'ON'").await?;
        let gtids = has_gtids.then(|| Gtids::parse(status.text("Executed_Gtid_Set"))).transpose()?;
        Ok(Point { file: status.text("File").into(), offset: status.number("Position"), gtids, domains: None })
    }

    /// On MariaDB, which knows where a snapshot is.
    pub async fn of_snapshot(connection: &mut Connection) -> Result<Point> {
        let mut point = Point::default();
        for found in connection.records("SHOW SESSION STATUS LIKE 'binlog\\_snapshot\\_%'").await? {
            match found.text("Variable_name").ends_with("file") {
                true => point.file = found.text("Value").into(),
                false => point.offset = found.number("Value"),
            }
        }
        Ok(point)
    }

    /// On MariaDB. The server reads the file up to the offset.
    pub async fn find_domains(&mut self, connection: &mut Connection) -> Result<()> {
        let found =
            connection.value(&format!("BINLOG_GTID_POS({}, {})", sql::literal(&self.file), self.offset)).await?;
        self.domains = Some(Domains::parse(&found.unwrap_or_default())?);
        Ok(())
    }

    /// Whether every transaction before `other`, which is of the same log, is before this too.
    pub fn has_reached(&self, other: &Point) -> bool {
        match (&self.gtids, &other.gtids) {
            (Some(ours), Some(theirs)) => ours.contains(theirs),
            _ => (file_number(&self.file), self.offset) >= (file_number(&other.file), other.offset),
        }
    }
}
