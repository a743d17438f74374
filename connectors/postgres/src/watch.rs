//! Tokens that differ once a table has changed, from what the server counts anyway, and the care of slots.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use datakit_connector::{Slots, Watched};
use datakit_spec::{postgres::POSTGRES, tables::Naming};
use serde::Deserialize;

use crate::{
    Postgres, catalog,
    connection::Connection,
    replication,
    server_error::explain,
    source::{self, Database},
    sql,
};

const QUERY_TIMEOUT: &str = "1min";

impl Postgres {
    pub async fn watched_tokens(&self, watched: &[Watched]) -> Result<Vec<Result<String>>> {
        let queries = Vec::from_iter(watched.iter().filter_map(|it| it.query.as_deref()));
        let mut answers = if queries.is_empty() { Vec::new() } else { self.query_tokens(&queries).await? }.into_iter();
        let tables = if queries.len() == watched.len() { BTreeMap::new() } else { self.table_tokens().await? };
        let names = Vec::from_iter(tables.keys().map(String::as_str));
        let naming = Naming { default_schema: POSTGRES.default_schema };
        let of_counters = |pattern: &str| {
            let matching = naming.matching(self.schema.as_deref(), pattern, &names);
            // Among the tables of a glob, a view is taken to follow them.
            let token = String::from_iter(matching.iter().filter_map(|name| tables[*name].as_deref().ok()));
            let obstacle = matching.iter().rev().find_map(|name| tables[*name].clone().err());
            ensure!(!token.is_empty(), obstacle.unwrap_or(format!("no table matches {pattern:?}; correct spec.table")));
            Ok(token)
        };
        let each = |it: &Watched| if it.query.is_some() { answers.next() } else { Some(of_counters(&it.pattern)) };
        Ok(watched.iter().filter_map(each).collect())
    }

    /// For each table, by the name that a source gives it: its token, or why it has none.
    async fn table_tokens(&self) -> Result<BTreeMap<String, Result<String, String>>> {
        #[derive(Deserialize)]
        struct Leaf {
            oid: u32,
            token: String,
        }
        let connection = self.read_only().await?;
        let fix = "set spec.watch.query to one whose answer changes with the data";
        let counts = connection.is_true("NOT pg_is_in_recovery() AND current_setting('track_counts')::bool").await?;
        // Counters that start again could come back to the same numbers.
        let query = format!(
            "SELECT c.oid::int8, concat_ws(' ', c.oid, c.relfilenode, pg_stat_get_tuples_inserted(c.oid),
               pg_stat_get_tuples_updated(c.oid), pg_stat_get_tuples_deleted(c.oid), pg_postmaster_start_time(),
               (SELECT stats_reset FROM pg_stat_database WHERE datname = current_database()),
               (SELECT json_agg(ROW(attname, atttypid, atttypmod) ORDER BY attnum) FROM pg_attribute
                WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)) AS token
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE c.relkind IN ('r', 'p', 'm') AND {}",
            catalog::ALL
        );
        let leaves = BTreeMap::from_iter(connection.rows(&query).await?.into_iter().map(|it: Leaf| (it.oid, it.token)));
        let database = Database::read(&connection).await?;
        finish(connection).await?;
        let tokens = database.tables().map(|table| {
            if !counts {
                let why = format!("the server counts no changes, as it is a standby or track_counts is off; {fix}");
                return (source::table_name(table), Err(why));
            }
            let members = database.family(table).into_values().map(|member| {
                let token = leaves.get(&member.oid);
                token.ok_or_else(|| {
                    format!("{} is a view or a foreign table, which counts no changes; {fix}", member.name)
                })
            });
            (source::table_name(table), members.collect::<Result<Vec<_>, _>>().map(|tokens| sql::joined(tokens, "\n")))
        });
        Ok(tokens.collect())
    }

    /// A hash of the rows that each query gives, in any order. Each has a read-only transaction of its own.
    async fn query_tokens(&self, queries: &[&str]) -> Result<Vec<Result<String>>> {
        let (connection, mut tokens) = (self.read_only().await?, Vec::new());
        for query in queries {
            let hashed = format!(
                "SELECT encode(sha256(textsend(coalesce(string_agg(q::text, E'\\n' ORDER BY q::text), ''))), 'hex')
                 FROM (SELECT ROW(_dk_watched.*) AS q FROM (\n{}\n) _dk_watched) _dk_rows",
                query.trim_end().trim_end_matches(';')
            );
            // This protocol takes one statement only, so the query cannot end the transaction.
            let rows = connection.client.query_typed(&hashed, &[]).await.map_err(explain);
            let token = rows.and_then(|rows| Ok(rows.first().ok_or_else(|| anyhow!("it gave no row"))?.try_get(0)?));
            tokens.push(token.context("spec.watch.query"));
            connection.run(&format!("ROLLBACK; {}", self.begin_read_only(&connection))).await?;
        }
        finish(connection).await.map(|()| tokens)
    }

    async fn read_only(&self) -> Result<Connection> {
        let connection = self.server.connect().await?;
        connection.run(&self.begin_read_only(&connection)).await.map(|()| connection)
    }

    fn begin_read_only(&self, connection: &Connection) -> String {
        let begin = self.server.begin(connection, "ISOLATION LEVEL REPEATABLE READ, READ ONLY");
        format!("{begin} SET LOCAL statement_timeout = '{QUERY_TIMEOUT}'; {}", self.server.set_search_path())
    }
}

/// A run signs in its publication's comment, with its Store's uid and its source name.
fn signature_start(store_uid: &str) -> String {
    format!("datakit {store_uid} ")
}

async fn idle_slots(connection: &Connection, store_uid: &str) -> Result<BTreeMap<String, u64>> {
    #[derive(Deserialize)]
    struct Slot {
        name: String,
        confirmed: u64,
        signature: Option<String>,
    }
    let query = format!(
        "SELECT s.slot_name AS name, coalesce({}, 0) AS confirmed, obj_description(p.oid, 'pg_publication') AS signature
         FROM pg_replication_slots s JOIN pg_publication p ON p.pubname = s.slot_name
         WHERE s.database = current_database() AND NOT s.active",
        replication::position("s.confirmed_flush_lsn")
    );
    let start = signature_start(store_uid);
    let is_ours = |slot: &Slot| {
        let owner = slot.signature.as_deref().and_then(|signature| signature.strip_prefix(start.as_str()));
        owner.is_some_and(|owner| slot.name.starts_with(&datakit_spec::tables::slot_prefix(owner)))
    };
    let slots: Vec<Slot> = connection.rows(&query).await?;
    Ok(slots.into_iter().filter(is_ours).map(|slot| (slot.name, slot.confirmed)).collect())
}

async fn finish(connection: Connection) -> Result<()> {
    connection.run("ROLLBACK").await?;
    connection.close().await;
    Ok(())
}

#[async_trait]
impl Slots for Postgres {
    /// Where two clusters have a Transform of one name, only the slot that this Store's runs have signed.
    async fn lags(&self, store_uid: &str) -> Result<BTreeMap<String, u64>> {
        #[derive(Deserialize)]
        struct Slot {
            name: String,
            lag: u64,
        }
        let [end, confirmed] = ["pg_current_wal_lsn()", "confirmed_flush_lsn"].map(replication::position);
        let query = format!(
            "SELECT name, lag FROM (
               SELECT slot_name AS name, greatest({end} - {confirmed}, 0) AS lag, rank() OVER (
                 PARTITION BY regexp_replace(slot_name, '_c[0-9a-f]{{6}}$', '')
                 ORDER BY coalesce(strpos(obj_description(p.oid, 'pg_publication'), {}) = 1, false) DESC) AS place
               FROM pg_replication_slots LEFT JOIN pg_publication p ON p.pubname = slot_name
               WHERE database = current_database() AND slot_name ~ '^dk_.*_[0-9a-f]{{16}}_[0-9]+(_c[0-9a-f]{{6}})?$'
             ) ranked WHERE place = 1",
            sql::literal(&signature_start(store_uid))
        );
        let connection = self.read_only().await?;
        let slots: Vec<Slot> = connection.rows(&query).await?;
        finish(connection).await.map(|()| slots.into_iter().map(|slot| (slot.name, slot.lag)).collect())
    }

    /// Those that a run of this Store was the last to sign.
    async fn idle(&self, store_uid: &str) -> Result<BTreeMap<String, u64>> {
        let connection = self.read_only().await?;
        let slots = idle_slots(&connection, store_uid).await?;
        finish(connection).await.map(|()| slots)
    }

    /// Its publication goes too.
    async fn drop_idle(&self, store_uid: &str, name: &str, position: u64) -> Result<bool> {
        let connection = self.server.connect().await?;
        let is_unread = idle_slots(&connection, store_uid).await?.get(name) == Some(&position);
        if is_unread {
            // One transaction: if a reader has just come, the server refuses, and the publication stays.
            let statements = format!(
                "SET LOCAL statement_timeout = '{QUERY_TIMEOUT}'; DROP PUBLICATION {}; SELECT pg_drop_replication_slot({})",
                sql::identifier(name),
                sql::literal(name)
            );
            connection.run(&statements).await?;
        }
        connection.close().await;
        Ok(is_unread)
    }
}
