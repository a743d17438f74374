//! The rows of one table, on their way in.

use anyhow::{Context, Result, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{Field, SchemaRef};
use datakit_connector::{
    Delivery, Round, Target, WriteMode,
    changes::{self, OPERATION, UNCHANGED},
    limits, plain,
    table::{self, SOURCE_NAME, SYNC_TIME},
};
use jiff::Timestamp;

use super::{attempts, changes::Staged, encode, existing::Existing, migrate, ownership};
use crate::{
    connection::Connection,
    sql::{self, identifier},
    state,
    types::SqlType,
};

/// Numbers the staged rows, where a later one with the same key is to win.
pub const ORDER: &str = "_dk_order";
const MAX_LAYOUTS: usize = 64;

pub struct Load {
    pub target: Target,
    pub schema: String,
    /// Quoted and qualified.
    pub name: String,
    pub stage: String,
    /// All that have been announced, but for the two that stamp a row.
    pub columns: Vec<Incoming>,
    pub state: State,
    /// Rows are waiting in the stage, or the table has yet to be made to fit.
    pub is_pending: bool,
    /// Its rows are not to be written after all.
    pub is_discarded: bool,
    pub staged_rows: usize,
    /// Its rows are written in several steps, so each is stamped even if it is unchanged, and staleness goes by time.
    pub restamps: bool,
    pub stale_before: Option<Timestamp>,
    /// The schema that says why rows are being sent again, if one does.
    pub repeats: Option<SchemaRef>,
    /// For rows that go straight into a table with no stamps: the key that they are recorded by afterwards.
    pub key_to_record: Option<Vec<String>>,
    /// Set if the rows are changes to apply.
    pub changes: Option<Staged>,
    layouts: Vec<Layout>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Unopened,
    Staging,
    /// Straight into the table. One that was made for it gets its key afterwards, which is faster.
    Direct {
        is_new: bool,
        has_stamps: bool,
    },
}

#[derive(Clone)]
pub struct Incoming {
    /// As PostgreSQL keeps it.
    pub name: String,
    /// The type that a new column would have.
    pub wanted: SqlType,
    pub wire: SqlType,
    pub is_required: bool,
    pub is_key: bool,
    pub names_row: bool,
}

/// How batches of one schema are sent.
struct Layout {
    schema: SchemaRef,
    plain: SchemaRef,
    columns: Vec<(usize, SqlType)>,
    statement: String,
}

impl Incoming {
    fn new(field: &Field, applies_changes: bool) -> Incoming {
        let wanted = SqlType::for_field(field);
        Incoming {
            name: sql::stored_name(field.name()).into(),
            wire: encode::wire_type(field, &wanted),
            wanted,
            is_required: !field.is_nullable() || (applies_changes && field.metadata().contains_key(table::REQUIRED)),
            is_key: table::is_key(field),
            names_row: table::identifies_row(field),
        }
    }

    fn is_stamp(&self) -> bool {
        [SYNC_TIME, SOURCE_NAME].contains(&self.name.as_str())
    }
}

impl Load {
    pub fn new(target: &Target, schema: &str, number: usize, round: &Round) -> Load {
        Load {
            target: target.clone(),
            schema: schema.into(),
            name: sql::table(Some(schema), &target.name),
            stage: format!("pg_temp.dk_stage_{number}"),
            columns: Vec::new(),
            state: State::Unopened,
            is_pending: false,
            is_discarded: false,
            staged_rows: 0,
            restamps: round.spans_commits() && target.delivery != Delivery::Changes,
            stale_before: None,
            repeats: None,
            key_to_record: None,
            changes: None,
            layouts: Vec::new(),
        }
    }

    pub fn knows(&self, schema: &SchemaRef) -> bool {
        self.layouts.iter().any(|layout| layout.schema == *schema)
    }

    pub fn is_due(&self) -> bool {
        !self.is_discarded && (self.is_pending || self.stale_before.is_some())
    }

    /// The source's key.
    pub fn key(&self) -> Vec<String> {
        self.columns.iter().filter(|column| column.is_key).map(|column| column.name.clone()).collect()
    }

    pub fn column(&self, name: &str) -> Option<&Incoming> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub async fn open(&mut self, connection: &Connection, round: &Round, schema: &SchemaRef) -> Result<()> {
        limits::check_schema(schema)?;
        let plain = plain::schema(schema);
        let applies_changes = self.target.delivery == Delivery::Changes;
        let is_of_change = |column: &Incoming| applies_changes && changes::is_own_column(&column.name);
        let all: Vec<_> = plain.fields().iter().map(|field| Incoming::new(field, applies_changes)).collect();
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
        match self.state {
            State::Unopened => self.start(connection, round, columns).await?,
            _ => self.widen_stage(connection, columns).await?,
        }
        if schema.metadata.contains_key(table::REPEATS) {
            self.repeats = Some(schema.clone());
        }
        let (into, has_stamps, freeze) = match self.state {
            State::Direct { is_new, has_stamps } => (&self.name, has_stamps, if is_new { ", FREEZE" } else { "" }),
            _ => (&self.stage, false, ""),
        };
        let is_sent = |column: &Incoming| match is_of_change(column) {
            true => [OPERATION, UNCHANGED].contains(&column.name.as_str()),
            false => has_stamps || !column.is_stamp(),
        };
        let sent: Vec<_> = all.iter().enumerate().filter(|(_, column)| is_sent(column)).collect();
        let names = sql::list(sent.iter().map(|(_, column)| identifier(&column.name)));
        let statement = format!("COPY {into} ({names}) FROM STDIN (FORMAT binary{freeze})");
        let columns = sent.into_iter().map(|(index, column)| (index, column.wire.clone())).collect();
        self.layouts.truncate(MAX_LAYOUTS);
        self.layouts.insert(0, Layout { schema: schema.clone(), plain, columns, statement });
        self.is_pending = true;
        Ok(())
    }

    /// The statement that takes the rows, and the rows.
    pub fn encode(&mut self, rows: &RecordBatch) -> Result<(&str, Vec<u8>)> {
        let layout =
            self.layouts.iter().find(|layout| layout.schema == *rows.schema_ref()).context("the table is not open")?;
        self.is_pending = true;
        self.staged_rows += rows.num_rows();
        Ok((&layout.statement, encode::rows(&plain::batch(rows, &layout.plain)?, &layout.columns)?))
    }

    /// Only the rows that are staged from now on will be left of this Transform's.
    pub async fn truncate(&mut self, connection: &Connection, round: &Round) -> Result<()> {
        if std::mem::take(&mut self.staged_rows) > 0 {
            connection.run(&format!("TRUNCATE {}", self.stage)).await?;
        }
        self.stale_before = Some(round.sync_time);
        Ok(())
    }

    async fn start(&mut self, connection: &Connection, round: &Round, columns: Vec<Incoming>) -> Result<()> {
        self.columns = columns;
        // An incremental read needs no such record: its cursor says what has been written.
        if self.target.mode == WriteMode::Append
            && self.target.delivery != Delivery::Incremental
            && round.may_be_repeated
        {
            self.is_discarded = !attempts::is_first_to_append(connection, round, self).await?;
        }
        if let Some(direct) = self.start_direct(connection, round).await? {
            self.state = direct;
            return Ok(());
        }
        let mut columns: Vec<_> =
            self.columns.iter().map(|it| format!("{} {}", identifier(&it.name), it.wire)).collect();
        if self.target.delivery >= Delivery::Repeating {
            columns.push(format!("{ORDER} bigint GENERATED ALWAYS AS IDENTITY (CACHE 1000)"));
        }
        if self.target.delivery == Delivery::Changes {
            ensure!(
                !self.key().is_empty(),
                "changes are applied by key; declare the source's key in the output's schema"
            );
            columns.push(format!("{OPERATION} text, {UNCHANGED} text"));
            self.changes = Some(Staged::start(connection, round, self).await?);
        }
        let create = format!("CREATE TEMPORARY TABLE {} ({}) ON COMMIT DROP", self.stage, sql::list(columns));
        self.state = State::Staging;
        connection.run(&create).await.context("cannot make a temporary table for its rows")
    }

    async fn start_direct(&mut self, connection: &Connection, round: &Round) -> Result<Option<State>> {
        if self.is_discarded
            || self.target.delivery != Delivery::Whole
            || self.restamps
            || self.columns.iter().any(|it| it.wire != it.wanted)
        {
            return Ok(None);
        }
        connection.run(&sql::lock_against_other_runs(&self.name)).await?;
        let Some(existing) = Existing::find(connection, &self.name).await? else {
            migrate::create(connection, self).await?;
            return Ok(Some(State::Direct { is_new: true, has_stamps: true }));
        };
        let takes_as_it_is = |incoming: &Incoming| {
            existing.table.column(&incoming.name).is_some_and(|column| {
                column.type_ == incoming.wanted
                    && column.declared == incoming.wanted.to_string()
                    && !column.is_generated
                    && (incoming.is_required || !column.is_required)
            })
        };
        let has = |stamp, type_: &str| existing.table.column(stamp).is_some_and(|it| it.type_.name.starts_with(type_));
        let has_stamps = has(SYNC_TIME, "timestamp") && has(SOURCE_NAME, "text");
        let (lacks_stamps, replaces) =
            (!existing.has(SYNC_TIME) && !existing.has(SOURCE_NAME), self.target.mode == WriteMode::Replace);
        let key_to_record = match lacks_stamps && replaces {
            true => self.recordable_key(connection, &existing).await?,
            false => None,
        };
        let needs_no_stamps = lacks_stamps && (!replaces || key_to_record.is_some());
        let is_direct = self.columns.iter().all(takes_as_it_is)
            && (has_stamps || needs_no_stamps)
            && !(existing.links.has_foreign_keys || existing.table.hides_rows)
            && existing.links.sequences.is_empty()
            && migrate::changes(self, &existing, round).is_some_and(|changes| changes.is_empty())
            && (self.target.mode == WriteMode::Append
                || !connection.is_true(&format!("EXISTS (TABLE {})", self.name)).await?);
        self.key_to_record = key_to_record.filter(|_| is_direct);
        Ok(is_direct.then_some(State::Direct { is_new: false, has_stamps }))
    }

    /// The key, if a first record of whose rows are whose can be read off the table. A trigger could rewrite them.
    async fn recordable_key(&self, connection: &Connection, existing: &Existing) -> Result<Option<Vec<String>>> {
        let is_plain = existing.table.kind == 'r' && !existing.links.has_triggers;
        if !is_plain || !existing.table.may_select || state::exists(connection, &ownership::table(self)).await? {
            return Ok(None);
        }
        Ok(migrate::unique_key(self, existing).filter(|key| migrate::is_same_set(key, &self.key())))
    }

    /// For a second schema: the stage takes the columns of both.
    async fn widen_stage(&mut self, connection: &Connection, columns: Vec<Incoming>) -> Result<()> {
        for known in &mut self.columns {
            let again = columns.iter().find(|column| column.name == known.name);
            known.is_required &= again.is_some_and(|column| column.is_required);
            if let Some(again) = again.filter(|again| again.wire != known.wire || again.wanted != known.wanted) {
                let (name, first, second) = (&known.name, &known.wanted, &again.wanted);
                let is_sent_alike = (again.wire.oid(), again.wire.is_array) == (known.wire.oid(), known.wire.is_array);
                ensure!(
                    self.state == State::Staging && is_sent_alike && (first.fits_in(second) || second.fits_in(first)),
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
                ensure!(self.state == State::Staging, "the column {:?} appeared during the run", column.name);
                connection
                    .run(&format!("ALTER TABLE {} ADD {} {}", self.stage, identifier(&column.name), column.wire))
                    .await?;
                self.columns.push(Incoming { is_required: false, is_key: false, ..column });
            }
        }
        Ok(())
    }
}
