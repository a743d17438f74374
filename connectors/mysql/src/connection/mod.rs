//! A session with the server.

pub mod error;
mod login;
mod options;
mod packets;
mod prepared;

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};
use datakit_connector::{Cause, Error};

use self::packets::is_end;
pub use self::{
    options::Server,
    packets::Packets,
    prepared::{Described, Rows},
};
use crate::input::Input;

const QUIT: u8 = 0x01;
const QUERY: u8 = 0x03;
const PREPARE: u8 = 0x16;
const EXECUTE: u8 = 0x17;
const CLOSE_STATEMENT: u8 = 0x19;

/// Whatever the server's defaults are. It must also wait while a destination is slow.
const SESSION: &str = "SET NAMES utf8mb4, SESSION sql_mode = '', time_zone = '+00:00', autocommit = 1, \
    sql_select_limit = 18446744073709551615, sql_big_selects = 1, sql_auto_is_null = 0, sql_quote_show_create = 1, \
    completion_type = 0, lock_wait_timeout = 60, net_write_timeout = 2000000, wait_timeout = 2000000";
const IN_MYSQL: &str =
    "max_execution_time = 0, information_schema_stats_expiry = 0, transaction_isolation = 'REPEATABLE-READ'";
const IN_MARIADB: &str = "max_statement_time = 0, idle_transaction_timeout = 0, idle_readonly_transaction_timeout = 0";

/// A row of a small result, by the names of its columns. Nulls are left out.
pub struct Record(BTreeMap<String, String>);

impl Record {
    pub fn get(&self, column: &str) -> Option<&str> {
        self.0.get(column).map(String::as_str)
    }

    pub fn text(&self, column: &str) -> &str {
        self.get(column).unwrap_or_default()
    }

    pub fn number(&self, column: &str) -> u64 {
        self.text(column).parse().unwrap_or(0)
    }

    pub fn values(&self) -> impl Iterator<Item = &String> {
        self.0.values()
    }
}

pub struct Connection {
    packets: Packets,
    /// A read was dropped before its answer had ended.
    is_unfinished: bool,
    pub is_mariadb: bool,
    /// The major and the minor.
    pub version: (u32, u32),
    /// It differs on a replica.
    pub server_id: String,
    /// The user, as a GRANT names it.
    pub account: String,
    /// Names of tables are the same in any case.
    pub folds_names: bool,
}

impl Connection {
    pub async fn open(server: &Server) -> Result<Connection> {
        let silence = |_| {
            anyhow!(Error::Transient("no answer".into())).context(Cause::Address.with("cannot connect to the server"))
        };
        let packets =
            tokio::time::timeout(server.connect_timeout, Box::pin(login::log_in(server))).await.map_err(silence)?;
        let mut connection = Connection {
            packets: packets.map_err(error::diagnose)?,
            is_unfinished: false,
            is_mariadb: false,
            version: (0, 0),
            server_id: String::new(),
            account: String::new(),
            folds_names: false,
        };
        let facts = "SELECT @@version AS version, @@lower_case_table_names AS folds, CURRENT_USER() AS account LIMIT 1";
        let facts = connection.record(facts).await?;
        let version = facts.text("version");
        let mut numbers = version.split('.').map(|number| number.parse().unwrap_or(0));
        connection.version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        connection.is_mariadb = version.contains("MariaDB");
        connection.folds_names = facts.number("folds") > 0;
        let (user, host) = facts.text("account").rsplit_once('@').unwrap_or_default();
        connection.account = format!("'{user}'@'{host}'");
        let (oldest, own, id) = match connection.is_mariadb {
            true => ((10, 11), IN_MARIADB, "server_id"),
            false => ((8, 0), IN_MYSQL, "server_uuid"),
        };
        ensure!(
            connection.version >= oldest,
            "the server is version {version}; MySQL 8.0 and MariaDB 10.11 are the oldest supported"
        );
        connection.run(&format!("{SESSION}, {own}")).await?;
        if connection.is_mariadb {
            connection.run("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ").await?;
        }
        connection.server_id = connection.value(&format!("@@{id}")).await?.unwrap_or_default();
        Ok(connection)
    }

    async fn command(&mut self, code: u8, body: &[u8]) -> Result<()> {
        ensure!(!self.is_unfinished, Error::Transient("an earlier read was cut off".into()));
        self.packets.sequence = 0;
        self.packets.send(&[&[code], body].concat()).await
    }

    pub async fn run(&mut self, statement: &str) -> Result<()> {
        self.records(statement).await.map(drop)
    }

    pub async fn records(&mut self, query: &str) -> Result<Vec<Record>> {
        self.command(QUERY, query.as_bytes()).await?;
        let count = Input(self.packets.next().await?).count()?;
        let (columns, mut records) = (Described::read_all(&mut self.packets, count).await?, Vec::new());
        while !columns.is_empty()
            && let Some(payload) = Some(self.packets.next().await?).filter(|payload| !is_end(payload))
        {
            let (mut input, mut record) = (Input(payload), BTreeMap::new());
            for column in &columns {
                match input.0 {
                    [0xfb, rest @ ..] => input.0 = rest,
                    _ => _ = record.insert(column.name.clone(), String::from_utf8_lossy(input.counted()?).into()),
                }
            }
            records.push(Record(record));
        }
        Ok(records)
    }

    pub async fn record(&mut self, query: &str) -> Result<Record> {
        self.records(query).await?.pop().context("the server gave no answer")
    }

    pub async fn value(&mut self, expression: &str) -> Result<Option<String>> {
        Ok(self.record(&format!("SELECT {expression} AS value")).await?.0.remove("value"))
    }

    pub async fn is_true(&mut self, condition: &str) -> Result<bool> {
        Ok(self.value(condition).await?.is_some_and(|value| value == "1"))
    }

    /// The columns that a query would give.
    pub async fn describe(&mut self, query: &str) -> Result<Vec<Described>> {
        let (id, columns) = self.prepare(query).await?;
        self.command(CLOSE_STATEMENT, &id).await.map(|()| columns)
    }

    async fn prepare(&mut self, query: &str) -> Result<([u8; 4], Vec<Described>)> {
        self.command(PREPARE, query.as_bytes()).await?;
        let mut answer = Input(self.packets.next().await?);
        let (_, id, columns, parameters) = (answer.byte()?, answer.array()?, answer.unsigned(2)?, answer.unsigned(2)?);
        Described::read_all(&mut self.packets, parameters as usize).await?;
        let columns = Described::read_all(&mut self.packets, columns as usize).await?;
        ensure!(parameters == 0, "the query has a ?, and nothing gives it a value");
        Ok((id, columns))
    }

    pub async fn select(&mut self, query: &str) -> Result<Rows<'_>> {
        let (id, _) = self.prepare(query).await?;
        // With no cursor, and once.
        self.command(EXECUTE, &[&id[..], &[0, 1, 0, 0, 0]].concat()).await?;
        // It has no answer, and the server comes to it after the last row.
        self.command(CLOSE_STATEMENT, &id).await?;
        let count = Input(self.packets.next().await?).count()?;
        let columns = Described::read_all(&mut self.packets, count).await?;
        self.is_unfinished = true;
        Ok(Rows { packets: &mut self.packets, columns, is_unfinished: &mut self.is_unfinished })
    }

    /// For a command whose answer never ends.
    pub async fn into_stream(mut self, code: u8, body: &[u8]) -> Result<Packets> {
        self.command(code, body).await.map(|()| self.packets)
    }

    /// Otherwise the server counts the session as aborted.
    pub async fn close(&mut self) {
        drop(self.command(QUIT, &[]).await);
    }
}
