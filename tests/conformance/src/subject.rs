//! A connector under test: rows are written through its destination, and read back through its source.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_schema::{Field, Schema};
use datakit_connector::{
    Connector, CursorColumn, CursorTable, Delivery, Destination, Message, Notes, ReadRequest, Round, Scope, Selection,
    Source, Split, TableRequest, Target, WriteMode, plain, table,
};
use jiff::Timestamp;
use serde::Deserialize;

/// The table that the checks write. It must not exist, and the source must call it by a name that ends so.
const TABLE: &str = "conformance";

/// A connector, and what a DataSet asks of it.
pub type End = (Arc<dyn Connector>, Selection);

/// The two ends of one table.
pub struct Subject {
    /// It reads the table.
    pub input: End,
    /// It writes it.
    pub output: End,
    /// What it is held to.
    pub abilities: Abilities,
}

/// What not every connector can do.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Abilities {
    /// Its rows are written to replace a writer's earlier ones. Otherwise they are appended.
    pub replaces: bool,
    /// It replaces rows by key.
    pub upserts: bool,
    /// It can remove a writer's rows from a table that is appended to.
    pub replaces_appended: bool,
    /// Its source sends only what is new since a saved position.
    pub resumes: bool,
    /// It can keep positions.
    pub keeps_state: bool,
}

/// `id`, `text`, and a column that comes later.
pub type Row = (i64, Option<String>, Option<String>);

/// What one round sends.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub writer: &'a str,
    pub round: i64,
    pub rows: &'a [Row],
    pub mode: WriteMode,
    pub delivery: Delivery,
    pub replaces_rows: bool,
}

/// What one read gave.
#[derive(Default)]
pub struct Read {
    pub rows: Vec<Row>,
    pub positions: Vec<RecordBatch>,
}

impl Load<'_> {
    pub fn round(&self) -> Result<Round> {
        Ok(Round {
            source_name: self.writer.into(),
            sync_time: Timestamp::from_second(1_700_000_000 + self.round)?,
            id: format!("round-{}", self.round),
            may_be_repeated: true,
            shard: None,
            flushes: false,
            may_drop_tables: false,
            on_schema_change: Default::default(),
            is_dry_run: false,
            notes: Notes::default(),
        })
    }

    fn batch(&self, round: &Round) -> Result<RecordBatch> {
        let rows = self.rows;
        let times = TimestampMicrosecondArray::from_value(round.sync_time.as_microsecond(), rows.len());
        let mut columns: Vec<(&str, ArrayRef)> = vec![
            (table::SYNC_TIME, Arc::new(times.with_timezone("UTC"))),
            (table::SOURCE_NAME, Arc::new(StringArray::from(vec![self.writer; rows.len()]))),
            ("id", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0)))),
            ("text", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.1.as_deref())))),
        ];
        if rows.iter().any(|row| row.2.is_some()) {
            columns.push(("later", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.2.as_deref())))));
        }
        let field = |(name, values): &(&str, ArrayRef)| {
            let is_key = *name == "id" && self.mode != WriteMode::Append;
            Field::new(*name, values.data_type().clone(), true)
                .with_metadata([(table::PRIMARY_KEY, is_key.to_string())])
        };
        let fields = Vec::from_iter(columns.iter().map(field));
        let schema = Schema::new_with_metadata(fields, [(table::NAME, TABLE), (table::BUILT_IN, "true")]);
        Ok(RecordBatch::try_new(Arc::new(schema), columns.into_iter().map(|(_, values)| values).collect())?)
    }
}

impl Subject {
    pub(crate) async fn destination(&self) -> Result<Box<dyn Destination>> {
        self.output.0.destination(&self.output.1).await
    }

    /// Gives the destination, ready to commit.
    pub(crate) async fn prepare(&self, load: Load<'_>) -> Result<Box<dyn Destination>> {
        let Load { rows, mode, delivery, replaces_rows, .. } = load;
        let sends_all_columns = replaces_rows;
        let target = Target {
            namespace: None,
            name: TABLE.into(),
            mode,
            delivery,
            replaces_rows,
            sends_all_columns,
            ..Target::default()
        };
        let round = load.round()?;
        let batch = load.batch(&round)?;
        let mut destination = self.destination().await?;
        destination.begin(&round).await?;
        destination.open(&target, batch.schema_ref()).await?;
        for start in (0..rows.len()).step_by(4) {
            destination.write(&target, &batch.slice(start, 4.min(rows.len() - start))).await?;
        }
        destination.close(&target).await?;
        destination.prepare(replaces_rows.then_some(Scope { target, before: round.sync_time }).as_slice()).await?;
        Ok(destination)
    }

    pub(crate) async fn commit(&self, load: Load<'_>) -> Result<()> {
        let mut destination = self.prepare(load).await?;
        destination.commit().await?;
        destination.abort().await;
        Ok(())
    }

    pub(crate) async fn expect(&self, rule: &str, parts: &[&[Row]]) -> Result<()> {
        is_same(rule, self.read(None, false).await.context(rule.to_string())?.rows, parts)
    }

    /// With `cursors` it goes on from those. With `is_apart` each split is stored as text, and read by itself.
    pub(crate) async fn read(&self, cursors: Option<&CursorTable>, is_apart: bool) -> Result<Read> {
        let mut source = self.input.0.source(&self.input.1)?;
        let listed = source.tables().await?;
        let name = listed.iter().filter_map(|schema| table::name(schema).ok()).find(|name| name.ends_with(TABLE));
        let name = name.context("the table is not listed")?.into();
        let cursor = cursors.map(|_| CursorColumn { name: "id".into(), lookback: Duration::ZERO });
        let tables = vec![TableRequest { name, cursor, ..TableRequest::default() }];
        source.begin(&tables).await?;
        let request = ReadRequest { tables, cursors: cursors.cloned(), ..ReadRequest::default() };
        let splits = source.plan(&request).await?;
        let mut read = Read::default();
        if is_apart {
            for split in serde_json::from_str::<Vec<Split>>(&serde_json::to_string(&splits)?)?.into_iter().rev() {
                source.plan(&request).await?;
                read.add(&mut *source, request.clone(), vec![split]).await?;
            }
        } else {
            read.add(&mut *source, request, splits).await?;
        }
        source.end().await;
        Ok(read)
    }
}

impl Read {
    async fn add(&mut self, source: &mut dyn Source, request: ReadRequest, splits: Vec<Split>) -> Result<()> {
        let mut reading = source.read(request, splits).await?;
        let mut is_announced = false;
        while let Some(message) = reading.next().await? {
            match message {
                Message::Table(_) => is_announced = true,
                Message::Rows(batch) => {
                    ensure!(is_announced, "rows came before their table was announced");
                    for row in 0..batch.num_rows() {
                        let cell = |name| match batch.schema_ref().column_with_name(name) {
                            Some((index, field)) => plain::text_of_cell(field, batch.column(index), row),
                            None => Ok(None),
                        };
                        self.rows.push((cell("id")?.context("an id is null")?.parse()?, cell("text")?, cell("later")?));
                    }
                }
                Message::Checkpoint(position) => self.positions.push(position),
                Message::Failed { error, .. } => bail!(error),
                _ => {}
            }
        }
        self.positions.extend(reading.cursors().iter().flat_map(|cursors| cursors.take_settled()));
        Ok(())
    }
}

pub fn is_same(rule: &str, mut found: Vec<Row>, parts: &[&[Row]]) -> Result<()> {
    let mut expected = parts.concat();
    expected.sort();
    found.sort();
    ensure!(found == expected, "{rule}: expected {expected:?}, and read {found:?}");
    Ok(())
}
