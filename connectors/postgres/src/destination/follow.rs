//! Brings a table into line with the rows that come: its key, its columns and their types.

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::{Delivery, Round, WriteMode, table::SOURCE_NAME};
use tokio_postgres::error::SqlState;

use super::{drift::Drift, existing::Existing, load::Load, migrate};
use crate::{
    connection::Connection,
    server_error,
    sql::{self, identifier, literal},
};

/// What is left to do once the rows are merged.
#[derive(Default)]
pub struct Sequel {
    pub adds_key: bool,
    /// Columns whose values are to go from this Transform's rows.
    pub emptied: Vec<String>,
    /// Columns that were emptied for a new type, and are never null at the source.
    pub required: Vec<String>,
}

pub struct Follower<'a> {
    pub connection: &'a Connection,
    pub round: &'a Round,
    pub load: &'a Load,
}

impl Follower<'_> {
    /// Returns the table as it then is. None if it has been dropped, to be made again.
    pub async fn follow(&self, mut existing: Existing, drift: &Drift) -> Result<Option<(Existing, Sequel)>> {
        let Follower { round, load, .. } = *self;
        ensure!(
            drift.differences.is_empty(),
            "{}, and onSchemaChange is fail; to follow that, set cloudquery.onSchemaChange to follow for one run",
            drift.differences.join("; ")
        );
        self.note_what_stays(drift);
        let mut sequel = Sequel::default();
        if drift.is_none() {
            return Ok(Some((existing, sequel)));
        }
        let mut clauses = drift.clauses.clone();
        let is_shared = (drift.is_rekeyed || !drift.retyped.is_empty()) && self.others_have("true").await?;
        let may_drop = round.may_drop_tables && self.may_lose_own_rows();
        if drift.is_rekeyed && is_shared && may_drop {
            return self.drop_table().await;
        }
        if drift.is_rekeyed && !is_shared {
            self.drop_key().await?;
            existing = self.find().await?;
            clauses = Drift::find(load, &existing, round).clauses;
            sequel.adds_key = true;
        }
        for name in &drift.retyped {
            let (Some(incoming), Some(column)) = (load.column(name), existing.table.column(name)) else { continue };
            let (quoted, wanted) = (identifier(name), &incoming.wanted);
            let converted = format!("{quoted}::text::{wanted}");
            if self.keeps_every_value(&quoted, &converted, &column.declared).await? {
                clauses.push(format!("ALTER {quoted} TYPE {wanted} USING {converted}"));
            } else if load.replaces_all_rows() && !is_shared {
                if column.is_key {
                    self.connection.run(&format!("DELETE FROM {}", load.name)).await?;
                } else {
                    clauses.push(format!("ALTER {quoted} DROP NOT NULL"));
                    sequel.required.extend(incoming.is_required.then(|| quoted.clone()));
                }
                clauses.push(format!("ALTER {quoted} TYPE {wanted} USING NULL"));
            } else if may_drop {
                return self.drop_table().await;
            } else if load.continues_history {
                bail!(
                    "the column {name:?} comes as {wanted}, which cannot hold its past values; declare its former \
                     type in the output's schema, or write to a new table"
                );
            }
        }
        // The checks that are still pending would keep the table from being altered.
        if !drift.retyped.is_empty() {
            self.connection.run("SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED").await?;
        }
        self.alter(&clauses).await?;
        for name in &drift.retired {
            let may_go = existing.is_made_by_sync() && !existing.links.pinned_columns.contains(name);
            if !(may_go && self.drop_column(name).await?) {
                sequel.emptied.push(name.clone());
            }
        }
        if sequel.adds_key && self.may_lose_own_rows() {
            self.remove_rows_against_key().await?;
        }
        Ok(Some((self.find().await?, sequel)))
    }

    fn note_what_stays(&self, drift: &Drift) {
        let (load, table) = (self.load, &self.load.target.name);
        for name in &drift.pinned {
            self.round.notes.add(format!("{table}.{name} keeps its type, as a view, a policy or a trigger uses it"));
        }
        let before = load.written.as_ref().map_or(&load.target.masked, |written| &written.masked);
        let ended = if load.continues_history { "the table's ended and deleted rows, " } else { "" };
        for name in load.target.masked.iter().filter(|name| !before.contains(name)) {
            self.round.notes.add(format!(
                "{table}.{name} is hashed from now on; {ended}the server's log and backups, and until VACUUM FULL the \
                 table's files, may still have the plain values"
            ));
        }
        // For a sync with cursors the engine says so.
        let absent = sql::list(load.absent_columns());
        let only_appends = load.target.mode == WriteMode::Append && load.target.delivery != Delivery::Incremental;
        if (only_appends || (load.continues_history && load.has_every_row())) && !absent.is_empty() {
            self.round.notes.add(format!("{table} keeps the past, and so the columns that no longer come: {absent}"));
        }
    }

    fn may_lose_own_rows(&self) -> bool {
        (self.load.target.replaces_rows && !self.load.continues_history) || self.load.replaces_all_rows()
    }

    async fn find(&self) -> Result<Existing> {
        Existing::find(self.connection, &self.load.name).await?.context("it has just been dropped")
    }

    /// Whether a row that is not this Transform's meets the condition.
    async fn others_have(&self, condition: &str) -> Result<bool> {
        let (table, writer) = (&self.load.name, literal(&self.round.source_name));
        let others = format!("SELECT FROM {table} WHERE {SOURCE_NAME} IS DISTINCT FROM {writer} AND {condition}");
        self.connection.is_true(&format!("EXISTS ({others})")).await
    }

    async fn alter(&self, clauses: &[String]) -> Result<()> {
        if !clauses.is_empty() {
            let clauses = sql::list(clauses);
            migrate::change(self.connection, &format!("ALTER TABLE {} {clauses}", self.load.name)).await?;
            self.round.notes.add(format!("changed the table {}: {clauses}", self.load.target.name));
        }
        Ok(())
    }

    async fn drop_table<T>(&self) -> Result<Option<T>> {
        migrate::change(self.connection, &format!("DROP TABLE {}", self.load.name)).await?;
        self.round.notes.add(format!("dropped the table {}, to change its key or a type", self.load.target.name));
        Ok(None)
    }

    async fn drop_key(&self) -> Result<()> {
        let table = literal(&self.load.name);
        let name = format!("SELECT conname FROM pg_constraint WHERE conrelid = {table}::regclass AND contype = 'p'");
        let drop = self.connection.value(&name).await?.map(|name| format!("DROP CONSTRAINT {}", identifier(&name)));
        self.alter(drop.as_slice()).await.context("the source has another key now")
    }

    /// False if others have values in it, or something depends on it.
    async fn drop_column(&self, name: &str) -> Result<bool> {
        if self.others_have(&format!("{} IS NOT NULL", identifier(name))).await? {
            return Ok(false);
        }
        self.connection.run("SAVEPOINT drop_column").await?;
        match self.alter(&[format!("DROP {}", identifier(name))]).await {
            Err(error) if server_error::code(&error) == Some(&SqlState::DEPENDENT_OBJECTS_STILL_EXIST) => {
                self.connection.run("ROLLBACK TO drop_column; RELEASE drop_column").await.map(|()| false)
            }
            dropped => dropped.and(self.connection.run("RELEASE drop_column").await).map(|()| true),
        }
    }

    async fn keeps_every_value(&self, column: &str, converted: &str, present: &str) -> Result<bool> {
        let differs = format!("{converted}::text::{present}::text IS DISTINCT FROM {column}::text COLLATE \"C\"");
        let search = format!("SAVEPOINT retype; SELECT 1 FROM {} WHERE {differs} LIMIT 1", self.load.name);
        let is_kept = match self.connection.value(&search).await {
            Ok(found) => found.is_none(),
            Err(error)
                if server_error::code(&error).is_some_and(|it| ["22", "23", "42"].contains(&&it.code()[..2])) =>
            {
                false
            }
            Err(error) => return Err(error),
        };
        self.connection.run("ROLLBACK TO retype; RELEASE retype").await.map(|()| is_kept)
    }

    /// Old rows that lack the new key or share it. Those that the source still has come again.
    async fn remove_rows_against_key(&self) -> Result<()> {
        let (table, key) = (&self.load.name, sql::identifiers(self.load.key()));
        if key.is_empty() {
            return Ok(());
        }
        let ranked = format!(
            "SELECT ctid AS place, row_number() OVER (PARTITION BY {key}) > 1 OR num_nulls({key}) > 0 AS is_against FROM {table}"
        );
        self.connection
            .run(&format!("DELETE FROM {table} WHERE ctid IN (SELECT place FROM ({ranked}) r WHERE is_against)"))
            .await
    }
}
