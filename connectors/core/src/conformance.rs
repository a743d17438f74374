//! The checks that every connector passes: rows are written through its destination, and read back through its source.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_schema::{Field, Schema};
use jiff::Timestamp;

use crate::{
    Delivery, Destination, Message, Notes, ReadRequest, Round, Source, TableRequest, Target, WriteMode, plain, table,
};

/// The table that the checks write. It must not exist, and the source must call it by a name that ends so.
pub const TABLE: &str = "conformance";

type Row = (i64, Option<String>);

/// `mode` is `Replace`, or `Append` for a destination that can do nothing else.
pub async fn check(source: &mut dyn Source, destination: &mut dyn Destination, mode: WriteMode) -> Result<()> {
    let target = Target {
        namespace: None,
        name: TABLE.into(),
        mode,
        delivery: Delivery::Whole,
        replaces_rows: mode == WriteMode::Replace,
        sends_all_columns: mode != WriteMode::Append,
    };
    let mut suite = Suite { source, destination, target, rounds: 0 };
    let awkward = [None, Some(""), Some("é😀"), Some("a,\"b\"\n\\c'"), Some("007"), Some("NULL")];
    let first: Vec<Row> = (1..).zip(awkward.map(|text| text.map(String::from))).collect();
    suite.write("a", &first).await?;
    suite.commit().await?;
    suite.expect("committed rows are read back unchanged", &[&first]).await?;

    let theirs = [(100, Some("theirs".to_string()))];
    suite.write("b", &theirs).await?;
    suite.commit().await?;
    suite.expect("a second writer keeps the rows of the first", &[&first, &theirs]).await?;

    let second: Vec<Row> = (3..90).map(|id| (id, Some("x".repeat(id as usize)))).collect();
    if suite.destination.is_transactional() {
        suite.write("a", &second).await?;
        suite.destination.prepare().await?;
        suite.expect("nothing shows before the commit", &[&first, &theirs]).await?;
        suite.destination.abort().await;
        suite.expect("an abort leaves no trace", &[&first, &theirs]).await?;
    }

    suite.write("a", &second).await?;
    suite.commit().await?;
    if mode == WriteMode::Append {
        if suite.destination.is_transactional() {
            suite.rounds -= 1;
            suite.write("a", &second).await?;
            suite.commit().await?;
        }
        return suite.expect("appended rows are added, once for each run", &[&first, &second, &theirs]).await;
    }
    suite.expect("a writer's rows replace its earlier ones", &[&second, &theirs]).await?;
    suite.write("a", &[]).await?;
    suite.commit().await?;
    suite.expect("no rows replace all of a writer's rows", &[&theirs]).await
}

struct Suite<'a> {
    source: &'a mut dyn Source,
    destination: &'a mut dyn Destination,
    target: Target,
    rounds: i64,
}

impl Suite<'_> {
    async fn write(&mut self, writer: &str, rows: &[Row]) -> Result<()> {
        self.rounds += 1;
        let round = Round {
            source_name: writer.into(),
            sync_time: Timestamp::from_second(1_700_000_000 + self.rounds)?,
            id: format!("round-{}", self.rounds),
            may_be_repeated: true,
            shard: None,
            flushes: false,
            may_drop_tables: false,
            on_schema_change: crate::OnSchemaChange::default(),
            notes: Notes::default(),
        };
        let batch = self.batch(&round, rows)?;
        self.destination.begin(&round).await?;
        self.destination.open(&self.target, batch.schema_ref()).await?;
        for start in (0..rows.len()).step_by(4) {
            self.destination.write(&self.target, &batch.slice(start, 4.min(rows.len() - start))).await?;
        }
        self.destination.close(&self.target).await?;
        if self.target.mode == WriteMode::Replace {
            self.destination.delete_stale(&self.target, round.sync_time).await?;
        }
        Ok(())
    }

    async fn commit(&mut self) -> Result<()> {
        self.destination.prepare().await?;
        self.destination.commit().await?;
        self.destination.abort().await;
        Ok(())
    }

    fn batch(&self, round: &Round, rows: &[Row]) -> Result<RecordBatch> {
        let times = TimestampMicrosecondArray::from_value(round.sync_time.as_microsecond(), rows.len());
        let columns: [(&str, ArrayRef); 4] = [
            (table::SYNC_TIME, Arc::new(times.with_timezone("UTC"))),
            (table::SOURCE_NAME, Arc::new(StringArray::from(vec![round.source_name.as_str(); rows.len()]))),
            ("id", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0)))),
            ("text", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.1.as_deref())))),
        ];
        let fields = columns.iter().map(|(name, values)| {
            let is_key = *name == "id" && self.target.mode != WriteMode::Append;
            Field::new(*name, values.data_type().clone(), true)
                .with_metadata([(table::PRIMARY_KEY, is_key.to_string())])
        });
        let schema =
            Schema::new_with_metadata(Vec::from_iter(fields), [(table::NAME, TABLE), (table::BUILT_IN, "true")]);
        Ok(RecordBatch::try_new(Arc::new(schema), columns.map(|(_, values)| values).into())?)
    }

    async fn expect(&mut self, rule: &str, parts: &[&[Row]]) -> Result<()> {
        let (mut expected, mut found) = (parts.concat(), self.read().await.context(rule.to_string())?);
        expected.sort();
        found.sort();
        ensure!(found == expected, "{rule}: expected {expected:?}, and read {found:?}");
        Ok(())
    }

    async fn read(&mut self) -> Result<Vec<Row>> {
        let listed = self.source.tables().await?;
        let name = listed.iter().filter_map(|schema| table::name(schema).ok()).find(|name| name.ends_with(TABLE));
        let tables = vec![TableRequest { name: name.context("the table is not listed")?.into(), ..Default::default() }];
        self.source.begin(&tables).await?;
        let mut reading = self.source.read(ReadRequest { tables, ..ReadRequest::default() }).await?;
        let (mut rows, mut is_announced) = (Vec::new(), false);
        while let Some(message) = reading.next().await? {
            match message {
                Message::Table(_) => is_announced = true,
                Message::Rows(batch) => {
                    ensure!(is_announced, "rows came before their table was announced");
                    for row in 0..batch.num_rows() {
                        let cell = |name| {
                            let index = batch.schema_ref().index_of(name)?;
                            plain::text_of_cell(batch.schema_ref().field(index), batch.column(index), row)
                        };
                        rows.push((cell("id")?.context("an id is null")?.parse()?, cell("text")?));
                    }
                }
                Message::Failed { error, .. } => bail!(error),
                Message::End(_) | Message::Note(_) | Message::Checkpoint(_) | Message::Delete(_) => {}
            }
        }
        drop(reading);
        self.source.end().await;
        Ok(rows)
    }
}
