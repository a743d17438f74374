//! One state of the database, which several connections can read.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail, ensure};
use datakit_connector::{Error, TableRequest};

use super::describe::Database;
use crate::{
    connection::{Connection, Server},
    server_error,
    sql::{self, literal},
};

const MODE: &str = "ISOLATION LEVEL REPEATABLE READ, READ ONLY";
const ATTEMPTS: usize = 5;
/// TRUNCATE and a rewrite put a new file in a table's place, in which an earlier snapshot sees no rows.
const WAS_REWRITTEN: &str = "EXISTS (
    SELECT FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
    WHERE l.pid = pg_backend_pid() AND c.relfilenode <> 0 AND c.relfilenode <> pg_relation_filenode(c.oid))";
/// How many times this session's locks would fit in the server's table of locks, which all sessions share.
const LOCK_ROOM: &str = "SELECT current_setting('max_locks_per_transaction')::int8
    * current_setting('max_connections')::int8 / greatest(count(*), 1) FROM pg_locks WHERE pid = pg_backend_pid()";
/// With this much, there is room for the locks of the tables' indexes too.
const AMPLE_LOCK_ROOM: usize = 32;
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Snapshot {
    /// It holds the snapshot and the locks, and reads too.
    pub leader: Connection,
    /// As the snapshot sees it.
    pub database: Arc<Database>,
    pub server: Arc<Server>,
    /// By which another connection takes it over.
    pub id: String,
    /// Statements that lock every table.
    locks: String,
    pub is_standby: bool,
    /// How many connections may lock every table.
    pub lock_room: usize,
}

impl Snapshot {
    /// The tables are locked first, or one that is truncated meanwhile would read as empty. An `exported`
    /// snapshot is taken over.
    pub async fn take(
        server: Arc<Server>,
        leader: Connection,
        listed: &Database,
        wanted: &[TableRequest],
        exported: Option<&str>,
    ) -> Result<Self> {
        let tables = wanted.iter().map(|table| listed.get(&table.name)).collect::<Result<Vec<_>>>()?;
        // LOCK needs SELECT on the whole table and takes no other kind. A query locks any, but takes the snapshot first.
        let (lockable, others): (Vec<_>, Vec<_>) =
            tables.into_iter().partition(|it| it.may_select && "rp".contains(it.kind));
        let mut locks = String::new();
        if !lockable.is_empty() {
            locks = format!("LOCK TABLE {} IN ACCESS SHARE MODE;", sql::list(lockable.iter().map(|it| it.sql_name())));
        }
        // A policy is the read's to complain of, where the table is known and its failure may be allowed.
        locks += "SET LOCAL row_security = on;";
        locks.extend(others.iter().map(|table| format!("SELECT FROM {} LIMIT 0;", table.sql_name())));
        locks += &format!("SET LOCAL row_security = {};", server.accepts_row_security);
        let import = exported.map(|id| format!("SET TRANSACTION SNAPSHOT {};", literal(id))).unwrap_or_default();
        for _ in 0..ATTEMPTS {
            leader.run(&format!("{}{import}{locks}{}", server.begin(&leader, MODE), server.set_search_path())).await?;
            if !leader.is_true(WAS_REWRITTEN).await? {
                let id = leader.value("SELECT pg_export_snapshot()").await?.unwrap_or_default();
                let (is_standby, database) =
                    (leader.is_true("pg_is_in_recovery()").await?, Arc::new(listed.read_again(&leader).await?));
                let lock_room = leader.value(LOCK_ROOM).await?.unwrap_or_default().parse::<usize>()?.max(1);
                return Ok(Snapshot { leader, database, server, id, locks, is_standby, lock_room });
            }
            ensure!(exported.is_none(), Error::Outdated("a table has just been truncated or rewritten".into()));
            leader.run("ROLLBACK").await?;
        }
        bail!("tables were truncated or rewritten each time that a snapshot was taken; try again later")
    }

    /// Another connection that sees the same rows. It does not queue for a lock: whoever is ahead of it in the queue
    /// waits for the leader.
    pub async fn join(&self) -> Result<Connection> {
        let connection = self.server.connect_once().await?;
        let (begin, id, path) =
            (self.server.begin(&connection, MODE), literal(&self.id), self.server.set_search_path());
        connection
            .run(&format!("{begin} SET TRANSACTION SNAPSHOT {id}; SET LOCAL lock_timeout = 100; {}{path}", self.locks))
            .await?;
        Ok(connection)
    }

    /// A query locks its table's indexes too. If this is so, a savepoint should let go of them.
    pub fn is_short_of_locks(&self) -> bool {
        self.lock_room < AMPLE_LOCK_ROOM
    }

    pub async fn release(self) {
        drop(tokio::time::timeout(RELEASE_TIMEOUT, self.leader.run("ROLLBACK")).await);
        self.leader.close().await;
    }

    /// A standby cancels a query, or ends its session, to replay a change that removes rows which the query may need.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let is_conflict = match server_error::code(&error) {
            Some(code) => ["40001", "40P01"].contains(&code.code()),
            None => server_error::is_of_connection(&error),
        };
        if !(self.is_standby && is_conflict) {
            return error;
        }
        let fix =
            "on the standby, turn on hot_standby_feedback or raise max_standby_streaming_delay; or read the primary";
        Error::Transient(format!(
            "the standby ended the read, as it does on a conflict with recovery ({error:#}); {fix}"
        ))
        .into()
    }
}
