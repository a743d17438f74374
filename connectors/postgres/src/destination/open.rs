//! Opens a table for rows of one schema: straight into it, or into a stage.

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::SchemaRef;
use datakit_connector::{
    Delivery, Round, WriteMode,
    changes::{self, COMMITTED_AT, OPERATION, UNCHANGED},
    limits, plain,
    table::{self, SOURCE_NAME},
    text::provenance,
};

use super::{
    attempts,
    drift::{self, Drift},
    existing::Existing,
    incoming::Incoming,
    load::{Layout, Load, ORDER, Way},
    migrate,
    packed_keys::PackedKeys,
    staged_changes::{Backlog, StagedChanges},
    stored_rows::{self, StoredRows, Wanted},
};
use crate::{
    connection::Connection,
    sql::{self, identifier, literal},
};

const MAX_LAYOUTS: usize = 64;

impl Load {
    /// `room` is how many of the table's rows may be held as [`StoredRows`].
    pub async fn open(
        &mut self,
        connection: &Connection,
        round: &Round,
        schema: &SchemaRef,
        room: usize,
    ) -> Result<()> {
        limits::check_schema(schema)?;
        let plain = plain::schema(schema);
        let applies_changes = self.target.applies(schema);
        let is_of_change = |column: &Incoming| applies_changes && changes::is_own_column(&column.name);
        let all: Vec<_> =
            plain.fields().iter().map(|field| Incoming::new(field, applies_changes, connection.version)).collect();
        for (index, column) in all.iter().enumerate() {
            if let Some(twin) = all[..index].iter().position(|other| other.name == column.name) {
                let [first, second] = [twin, index].map(|index| schema.field(index).name());
                bail!(
                    "the columns {first:?} and {second:?} are one to PostgreSQL, which keeps 63 bytes of a name; rename one"
                );
            }
        }
        let columns: Vec<_> =
            all.iter().filter(|column| !column.is_stamp() && !is_of_change(column)).cloned().collect();
        ensure!(!columns.is_empty(), "it has no columns");
        match self.way {
            Way::Unopened => self.start(connection, round, columns, applies_changes, room).await?,
            _ if applies_changes != self.changes().is_some() => {
                bail!("only some of its inputs have a key; set spec.primaryKey")
            }
            _ => self.widen_stage(connection, columns).await?,
        }
        for (field, column) in schema.fields().iter().zip(&all) {
            let file = provenance::file_lacking(schema, field.name());
            self.lacking.extend(file.map(|file| (column.name.clone(), file.to_string())));
        }
        if schema.metadata.contains_key(table::REPEATS) {
            self.repeats = Some(schema.clone());
        }
        let (into, sends_stamps, freeze) = match self.way {
            Way::Direct { is_new, sends_stamps } => (&self.name, sends_stamps, if is_new { ", FREEZE" } else { "" }),
            _ => (&self.stage, false, ""),
        };
        let is_sent = |column: &Incoming| match is_of_change(column) {
            true => {
                [OPERATION, UNCHANGED].contains(&column.name.as_str())
                    || (column.name == COMMITTED_AT && self.target.history.is_some())
            }
            false => sends_stamps || !column.is_stamp(),
        };
        let sent: Vec<_> = all.iter().enumerate().filter(|(_, column)| is_sent(column)).collect();
        let names = sql::identifiers(sent.iter().map(|(_, column)| &column.name));
        let statement = format!("COPY {into} ({names}) FROM STDIN (FORMAT binary{freeze})");
        let place = |(index, column): &(usize, &Incoming)| (*index, column.wire.clone());
        let packed_columns = self.packed.iter().flat_map(|packed| &packed.key).map(|name| {
            let found = sent.iter().find(|(_, column)| column.name == *name);
            found.map(place).with_context(|| format!("some rows lack the key column {name:?}"))
        });
        let (packed_columns, columns) = (packed_columns.collect::<Result<_>>()?, sent.iter().map(place).collect());
        self.layouts.truncate(MAX_LAYOUTS);
        self.layouts.insert(0, Layout { schema: schema.clone(), plain, columns, packed_columns, names, statement });
        if let Some(changes) = self.changes_mut() {
            changes.backlog = Backlog::Unplanned;
        }
        self.is_pending = true;
        Ok(())
    }

    async fn start(
        &mut self,
        connection: &Connection,
        round: &Round,
        columns: Vec<Incoming>,
        applies_changes: bool,
        room: usize,
    ) -> Result<()> {
        self.columns = columns;
        // An incremental read needs no such record: its cursor says what has been written.
        if self.target.mode == WriteMode::Append
            && self.target.delivery != Delivery::Incremental
            && round.may_be_repeated
        {
            self.is_discarded = !attempts::is_first_to_append(connection, round, self).await?;
        }
        let mut stored = None;
        if self.is_plain_copy() && !applies_changes {
            connection.run(&sql::lock_against_other_runs(&self.name)).await?;
            let Some(existing) = Existing::find(connection, &self.name).await? else {
                self.way = Way::Direct { is_new: true, sends_stamps: false };
                migrate::create(connection, self, round).await?;
                return migrate::set_stamps_by_default(connection, self, round).await;
            };
            if self.fits(&existing, round) {
                let records_keys = existing.lacks_stamps() && self.target.mode == WriteMode::Replace;
                if let Some(key) = drift::enforced_source_key(self, &existing).filter(|_| records_keys) {
                    let typed = key.into_iter().filter_map(|name| self.column(&name).map(|it| (name, it.wire.clone())));
                    self.packed = PackedKeys::start(connection, round, self.key_tables(), typed.collect()).await?;
                }
                if let Some(direct) = self.start_direct(connection, &existing).await? {
                    self.way = direct;
                    return Ok(());
                }
                stored = self.read_stored_rows(connection, round, &existing, room).await?;
            }
        }
        let mut columns: Vec<_> =
            self.columns.iter().map(|it| format!("{} {}", identifier(&it.name), it.wire)).collect();
        if self.target.delivery >= Delivery::Repeating || applies_changes {
            columns.push(format!("{ORDER} bigint GENERATED ALWAYS AS IDENTITY (CACHE 1000)"));
        }
        if applies_changes {
            ensure!(
                !self.key().is_empty(),
                "changes are applied by key; declare the source's key in the output's schema"
            );
            columns.push(format!("{OPERATION} text, {UNCHANGED} text, {COMMITTED_AT} timestamptz"));
        }
        let create = format!("CREATE TEMPORARY TABLE {} ({}) ON COMMIT DROP", self.stage, sql::list(columns));
        self.way = match stored {
            Some(stored) => Way::Differences { key: self.key(), stored: Some(stored.into()) },
            None if applies_changes => Way::Changes(StagedChanges::start(connection, round, self).await?),
            None => Way::Merge,
        };
        connection.run(&create).await.context("cannot make a temporary table for its rows")
    }

    /// Whether all rows come once, in one commit, and in their columns' own types.
    fn is_plain_copy(&self) -> bool {
        !self.is_discarded
            && self.target.delivery == Delivery::Whole
            && !self.restamps
            && self.target.window.is_none()
            && self.columns.iter().all(|it| it.wire == it.wanted)
    }

    /// Whether the table takes the rows with no cast and no change to itself.
    pub fn fits(&self, existing: &Existing, round: &Round) -> bool {
        let takes_as_it_is = |incoming: &Incoming| {
            existing.table.column(&incoming.name).is_some_and(|column| {
                column.type_ == incoming.wanted
                    && column.declared == incoming.wanted.to_string()
                    && !column.is_generated
                    && (incoming.is_required || !column.is_required)
            })
        };
        self.columns.iter().all(takes_as_it_is)
            && !existing.table.hides_rows
            && Drift::find(self, existing, round).is_none()
    }

    async fn start_direct(&self, connection: &Connection, existing: &Existing) -> Result<Option<Way>> {
        let needs_no_stamps =
            existing.lacks_stamps() && (self.target.mode != WriteMode::Replace || self.packed.is_some());
        let is_direct = (existing.has_usual_stamps() || needs_no_stamps)
            && !existing.links.has_foreign_keys
            && existing.links.sequences.is_empty()
            && ((self.target.mode == WriteMode::Append && !self.target.replaces_rows)
                || !connection.is_true(&format!("EXISTS (TABLE {})", self.name)).await?);
        Ok(is_direct.then_some(Way::Direct { is_new: false, sends_stamps: existing.has_usual_stamps() }))
    }

    async fn read_stored_rows(
        &self,
        connection: &Connection,
        round: &Round,
        existing: &Existing,
        room: usize,
    ) -> Result<Option<StoredRows>> {
        // By another key two rows may collide, which only a stage of all of them shows.
        let is_possible = self.target.mode != WriteMode::Append
            && existing.table.may_select
            && room >= stored_rows::MIN_SHARE
            && drift::enforced_source_key(self, existing).is_some();
        let (condition, most) = match &self.packed {
            _ if !is_possible => return Ok(None),
            // The user's rows are read too, which pays only while they are few.
            Some(packed) => ("true".into(), Some(2 * packed.recorded)),
            None if existing.has_usual_stamps() => (format!("{SOURCE_NAME} = {}", literal(&round.source_name)), None),
            None => return Ok(None),
        };
        let wanted = Wanted { table: &self.name, columns: &self.columns, condition: &condition, most };
        StoredRows::read(connection, round, wanted, room).await
    }

    /// For a second schema: the stage takes the columns of both.
    async fn widen_stage(&mut self, connection: &Connection, columns: Vec<Incoming>) -> Result<()> {
        let stages_all = self.stages_all() && self.packed.is_none();
        for known in &mut self.columns {
            let again = columns.iter().find(|column| column.name == known.name);
            known.is_required &= again.is_some_and(|column| column.is_required);
            if let Some(again) = again.filter(|again| again.wire != known.wire || again.wanted != known.wanted) {
                let name = &known.name;
                let first = &known.wanted;
                let second = &again.wanted;
                let is_sent_alike = (again.wire.oid(), again.wire.is_array) == (known.wire.oid(), known.wire.is_array);
                ensure!(
                    stages_all && is_sent_alike && (first.fits_in(second) || second.fits_in(first)),
                    "column {name:?} came as both {first} and {second}; declare its type in the output's schema"
                );
                if first.fits_in(second) {
                    (known.wanted, known.wire) = (again.wanted.clone(), again.wire.clone());
                    connection
                        .run(&format!(
                            "ALTER TABLE {} ALTER {} TYPE {}",
                            self.stage,
                            identifier(&known.name),
                            known.wire
                        ))
                        .await?;
                }
            }
        }
        for column in columns {
            if self.column(&column.name).is_none() {
                ensure!(stages_all, "the column {:?} appeared during the run", column.name);
                connection
                    .run(&format!("ALTER TABLE {} ADD {} {}", self.stage, identifier(&column.name), column.wire))
                    .await?;
                self.columns.push(Incoming { is_required: false, is_key: false, ..column });
            }
        }
        Ok(())
    }
}
