//! How far the log has been read, and whether a server can go on from there.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use datakit_connector::state::SavedCursors;
use serde::{Deserialize, Serialize};

use super::{dump::Dump, events::Name};
use crate::{
    connection::{Connection, Server, error},
    gtids::Gtids,
    point::{Point, file_number},
};

pub const POSITION_KEY: &str = "binlog";
pub const FORMAT: u32 = 1;

const PURGED: &str = "the server has purged the log that was still to be read";
const OTHER_SERVER: &str = "the server is another one, or has been restored from a backup";

/// The cursor. It is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Position {
    pub format: u32,
    /// The one whose files the point names.
    pub server: String,
    pub database: String,
    pub point: Point,
    /// When that file was made. After a reset or a restore, another has its name.
    pub file_time: u32,
    /// The `_dk_lsn` of the last transaction. Each adds two, so that a copy has room between them.
    pub number: i64,
    /// Of the last transaction, in microseconds. It never goes back.
    pub time: i64,
    /// The XA transactions that are prepared, each with the tables that it changes.
    pub prepared: BTreeMap<String, BTreeSet<Name>>,
    /// The signature that each table had when it was copied.
    pub tables: BTreeMap<String, String>,
    /// Those of them whose change records an output keeps.
    pub kept: BTreeSet<String>,
}

impl Position {
    pub fn saved(cursors: &SavedCursors) -> Result<Option<Position>> {
        let saved = cursors.get(POSITION_KEY).map(serde_json::from_str::<Position>).transpose();
        let saved = saved.ok().filter(|saved| saved.as_ref().is_none_or(|it| it.format == FORMAT));
        saved.context("the saved position is damaged, or from a later release; to drop it, run: kubectl dk reset")
    }

    /// The log from here on, or why this server does not have it. After a failover, this becomes a position on the new one.
    pub async fn resume(&mut self, server: &Server, connection: &mut Connection) -> Result<Result<Dump, &'static str>> {
        let end = Point::of_end(connection).await?;
        let is_same = self.server == connection.server_id && self.database == server.database;
        if self.database != server.database || (is_same && !self.is_in_files(server, connection, &end).await?) {
            return Ok(Err(OTHER_SERVER));
        }
        match (&self.point.gtids, &end.gtids, &self.point.domains) {
            (Some(read), Some(executed), _) => {
                if !executed.contains(read) || (!is_same && *read == Gtids::default()) {
                    return Ok(Err(OTHER_SERVER));
                }
                if !read.contains(&Gtids::parse(&connection.value("@@global.gtid_purged").await?.unwrap_or_default())?)
                {
                    return Ok(Err(PURGED));
                }
            }
            (None, None, _) if is_same => {}
            (_, _, Some(domains)) if connection.is_mariadb => {
                if !domains.are_in(&connection.value("@@gtid_binlog_state").await?.unwrap_or_default())? {
                    return Ok(Err(OTHER_SERVER));
                }
            }
            _ => return Ok(Err(if is_same { "the server's gtid_mode has changed" } else { OTHER_SERVER })),
        }
        if !is_same {
            self.server.clone_from(&connection.server_id);
            (self.point.file, self.point.offset) = (String::new(), 4);
        }
        match Dump::start(server, &self.server, &self.point).await {
            Err(error) if error::code(&error) == Some(error::LOG_UNAVAILABLE) => Ok(Err(PURGED)),
            outcome => outcome.map(Ok),
        }
    }

    /// False if the server has another file of that name, or none so late.
    async fn is_in_files(&self, server: &Server, connection: &mut Connection, end: &Point) -> Result<bool> {
        let files = connection.records("SHOW BINARY LOGS").await?;
        let Some(file) = files.iter().find(|file| file.text("Log_name") == self.point.file) else {
            return Ok(file_number(&self.point.file) < file_number(&end.file));
        };
        Ok(file.number("File_size") >= self.point.offset
            && file_time(server, &self.server, &self.point.file).await? == self.file_time)
    }
}

pub async fn file_time(server: &Server, id: &str, file: &str) -> Result<u32> {
    Ok(Dump::start(server, id, &Point::start_of(file)).await?.file_time)
}
