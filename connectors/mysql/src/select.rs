//! The queries that read a table under a snapshot, and their rows as batches.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{Literal, Restriction, TableRequest, limits, progress::Gauge};
use datakit_spec::calendar::{self, SQL_TIMES};
use tokio::{sync::mpsc, task::JoinSet};

use crate::{
    batch::Batch,
    catalog::{Column, Table},
    connection::{Connection, Server},
    snapshot::{self, Snapshot},
    sql::{self, identifier},
    types::Kind,
};

/// So that uneven keys still keep all readers busy.
const RANGES_PER_READER: i128 = 8;

/// Says whether a row is to be sent. It is given the row's bytes, and its [mark](Select::mark).
pub type Sieve = Arc<dyn Fn(&[u8], u8) -> bool + Send + Sync>;

#[derive(Clone)]
pub struct Select {
    server: Arc<Server>,
    pub schema: SchemaRef,
    /// Those that are read, each with its place in the schema.
    pub columns: Vec<(usize, Column)>,
    source: String,
    pub conditions: Vec<String>,
    /// Conditions that divide the rows.
    pub ranges: Vec<String>,
    pub limit: Option<usize>,
    /// An expression that gives each row one letter, for the sieve.
    pub mark: Option<(String, Sieve)>,
    pub estimated_rows: u64,
}

impl Select {
    pub async fn plan(
        server: &Arc<Server>,
        snapshot: &Snapshot,
        table: &Table,
        request: &TableRequest,
    ) -> Result<Select> {
        let mut columns = Vec::from_iter(table.columns.iter().cloned().enumerate());
        columns.retain(|(_, column)| request.columns.is_none() || column.is_among(request.columns.as_ref()));
        if let Some((column, why)) = columns.iter().find_map(|(_, it)| Some((&it.name, it.obstacle()?))) {
            bail!("column {column:?}: {why}");
        }
        limits::check_columns(columns.len())?;
        Ok(Select {
            server: server.clone(),
            schema: Arc::new(table.schema(server, request.columns.as_ref())),
            columns,
            source: table.source.clone(),
            conditions: request.restrictions.iter().filter_map(|it| condition(table, it)).collect(),
            ranges: ranges(snapshot, table).await?,
            limit: None,
            mark: None,
            estimated_rows: table.rows,
        })
    }

    fn query(&self, range: &str) -> String {
        let names = self.columns.iter().map(|(_, column)| identifier(&column.name));
        let mark = self.mark.as_ref().map(|(expression, _)| expression.clone());
        let selected = Vec::from_iter(names.chain(self.columns.is_empty().then(|| "1".into())).chain(mark));
        let conditions = String::from_iter(self.conditions.iter().map(|condition| format!(" AND ({condition})")));
        let limit = self.limit.map(|rows| format!(" LIMIT {rows}")).unwrap_or_default();
        format!("SELECT {} FROM {} WHERE {range}{conditions}{limit}", selected.join(", "), self.source)
    }

    /// The batches come in no order.
    pub fn start(&self, snapshot: &Snapshot, gauge: &Gauge) -> Batches {
        let pending = Arc::new(Mutex::new(Vec::from_iter(self.ranges.iter().rev().cloned())));
        let ((sender, batches), mut readers) = (mpsc::channel(2), JoinSet::new());
        for reader in snapshot.readers.iter().take(self.ranges.len()) {
            let (select, reader, pending, sender) = (self.clone(), reader.clone(), pending.clone(), sender.clone());
            readers.spawn(async move {
                let next = || pending.lock().unwrap_or_else(PoisonError::into_inner).pop();
                while let Some(range) = next() {
                    select.read(&mut *reader.lock().await, &range, &sender).await?;
                }
                Ok(())
            });
        }
        Batches { batches, readers, share: gauge.share(self.estimated_rows) }
    }

    async fn read(
        &self,
        connection: &mut Connection,
        range: &str,
        out: &mpsc::Sender<Result<RecordBatch>>,
    ) -> Result<()> {
        let builder = |place| self.columns.iter().find(|(its, _)| *its == place)?.1.builder(&self.server);
        let mut batch = Batch::new((0..self.schema.fields().len()).map(builder));
        let mut rows = connection.select(&self.query(range)).await?;
        loop {
            let row = rows.next().await?;
            if let Some(row) = &row {
                if let (Some((_, is_wanted)), [values @ .., mark]) = (&self.mark, row.bytes) {
                    datakit_connector::progress::note_movement();
                    if !is_wanted(values, *mark) {
                        continue;
                    }
                }
                row.each_value(|index, value| {
                    self.columns.get(index).map_or((), |(place, _)| batch.push(*place, value))
                })?;
                batch.end_row();
            }
            if batch.is_due() || (row.is_none() && batch.rows > 0) {
                out.send(batch.finish().into_batch(&self.schema))
                    .await
                    .ok()
                    .context("the rows are no longer wanted")?;
            }
            if row.is_none() {
                return Ok(());
            }
        }
    }
}

pub struct Batches {
    batches: mpsc::Receiver<Result<RecordBatch>>,
    readers: JoinSet<Result<()>>,
    share: datakit_connector::progress::Share,
}

impl Batches {
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            tokio::select! {
                biased;
                Some(outcome) = self.readers.join_next() => outcome??,
                Some(batch) = self.batches.recv() => {
                    self.share.advance(batch.as_ref().map_or(0, RecordBatch::num_rows) as u64);
                    return batch.map(Some);
                }
                else => return Ok(None),
            }
        }
    }

    /// After an error, so that the connections can read another table.
    pub async fn discard(mut self) {
        while self.batches.recv().await.is_some() {}
    }
}

async fn ranges(snapshot: &Snapshot, table: &Table) -> Result<Vec<String>> {
    let mut leader = snapshot.readers[0].lock().await;
    let whole = vec!["TRUE".into()];
    let column = if snapshot.readers.len() > 1 { snapshot::dividing_column(&mut leader, table).await? } else { None };
    let Some(column) = column.as_deref().map(identifier) else { return Ok(whole) };
    let ends =
        leader.record(&format!("SELECT MIN({column}) AS low, MAX({column}) AS high FROM {}", table.source)).await?;
    let (Ok(low), Ok(high)) = (ends.text("low").parse::<i128>(), ends.text("high").parse::<i128>()) else {
        return Ok(whole);
    };
    let step = (high - low) / (snapshot.readers.len() as i128 * RANGES_PER_READER) + 1;
    let starts = (0..).map(|index| low + index * step).take_while(|start| *start <= high);
    Ok(starts.map(|start| format!("{column} BETWEEN {start} AND {}", high.min(start + step - 1))).collect())
}

/// None unless the server is sure to judge it as the engine does, or to let more rows through.
fn condition(table: &Table, restriction: &Restriction) -> Option<String> {
    let column = table.column(&restriction.column)?;
    let operator = restriction.operator()?;
    let test = |value: &Literal| {
        let value = match value {
            Literal::Integer(number) if column.is_integer() => number.to_string(),
            // A collation orders text in its own way, but finds equal bytes equal.
            Literal::Text(text)
                if operator == "=" && column.type_.contains("char(") && column.kind() == Some(Kind::Text) =>
            {
                (column.charset.as_deref() == Some("utf8mb4")).then(|| sql::literal(text))?
            }
            Literal::Nanoseconds(time) if column.kind()?.is_dated() && SQL_TIMES.contains(time) && time % 1000 == 0 => {
                let mut text = String::new();
                calendar::write_timestamp(*time, false, &mut text);
                format!("TIMESTAMP'{}'", text.replace('T', " "))
            }
            _ => return None,
        };
        Some(format!("{} {operator} {value}", identifier(&column.name)))
    };
    Some(restriction.values.iter().map(test).collect::<Option<Vec<_>>>()?.join(" OR "))
}
