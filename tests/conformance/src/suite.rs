//! The checks that every connector passes. Each starts from the table that the one before it left.

use std::{mem, ops::Range};

use anyhow::{Result, ensure};
use datakit_connector::{CursorTable, Delivery, WriteMode, state::SavedCursors};

use crate::subject::{Load, Row, Subject, is_same};

/// Fails with the rule that was broken.
pub async fn check(subject: &Subject) -> Result<()> {
    let mut suite = Suite { subject, insert: None, rounds: 0, ours: Vec::new(), theirs: Vec::new() };
    suite.values().await?;
    suite.atomicity().await?;
    suite.splits().await?;
    suite.staged_commits().await?;
    if subject.abilities.keeps_state {
        suite.saved_positions().await?;
    }
    if subject.abilities.resumes {
        suite.resumed_reads().await?;
    }
    if subject.abilities.upserts {
        suite.upserts().await?;
    }
    suite.schema_changes().await?;
    suite.scopes().await
}

/// For a connector that only reads. `insert` adds rows to its table, and the subject's output only keeps its positions.
pub async fn check_source(subject: &Subject, insert: Insert<'_>) -> Result<()> {
    let mut suite = Suite { subject, insert: Some(insert), rounds: 0, ours: Vec::new(), theirs: Vec::new() };
    suite.values().await?;
    suite.splits().await?;
    suite.resumed_reads().await?;
    suite.schema_changes().await
}

type Insert<'a> = &'a dyn Fn(&[Row]) -> Result<()>;

struct Suite<'a> {
    subject: &'a Subject,
    insert: Option<Insert<'a>>,
    rounds: i64,
    /// The rows of the writer under test.
    ours: Vec<Row>,
    /// Those of another, which nothing may touch.
    theirs: Vec<Row>,
}

fn rows(ids: Range<i64>, text: &str) -> Vec<Row> {
    ids.map(|id| (id, Some(format!("{text} {id}")), None)).collect()
}

impl Suite<'_> {
    /// In the subject's usual mode.
    fn load<'r>(&mut self, rows: &'r [Row]) -> Load<'r> {
        self.rounds += 1;
        let replaces_rows = self.subject.abilities.replaces;
        let mode = if replaces_rows { WriteMode::Replace } else { WriteMode::Append };
        Load { writer: "a", round: self.rounds, rows, mode, delivery: Delivery::Whole, replaces_rows }
    }

    fn note_committed(&mut self, load: Load) {
        let is_replaced = |row: &Row| load.mode != WriteMode::Append && load.rows.iter().any(|new| new.0 == row.0);
        self.ours.retain(|row| !load.replaces_rows && !is_replaced(row));
        self.ours.extend_from_slice(load.rows);
    }

    async fn write(&self, load: Load<'_>) -> Result<()> {
        match self.insert {
            Some(insert) => insert(load.rows),
            None => self.subject.commit(load).await,
        }
    }

    async fn commit(&mut self, load: Load<'_>, rule: &str) -> Result<()> {
        self.write(load).await?;
        self.note_committed(load);
        self.expect(rule).await
    }

    async fn expect(&self, rule: &str) -> Result<()> {
        self.subject.expect(rule, &[&self.ours, &self.theirs]).await
    }

    async fn cursors(&self, name: &str) -> Result<CursorTable> {
        Ok(CursorTable { name: format!("dk_state_{name}"), store: self.subject.output.0.state_store().await? })
    }

    async fn values(&mut self) -> Result<()> {
        let awkward = [None, Some(""), Some("é😀"), Some("a,\"b\"\n\\c'"), Some("007"), Some("NULL")];
        let first = Vec::from_iter((1..).zip(awkward).map(|(id, text)| (id, text.map(String::from), None)));
        let load = self.load(&first);
        self.commit(load, "committed rows are read back unchanged").await?;
        let theirs = rows(100..101, "theirs");
        let load = Load { writer: "b", ..self.load(&theirs) };
        self.write(load).await?;
        self.theirs = theirs;
        self.expect("a second writer keeps the rows of the first").await
    }

    async fn atomicity(&mut self) -> Result<()> {
        let second = rows(3..90, "x");
        let is_transactional = self.subject.destination().await?.is_transactional();
        if is_transactional {
            let mut destination = self.subject.prepare(self.load(&second)).await?;
            self.expect("nothing shows before the commit").await?;
            destination.abort().await;
            self.expect("an abort leaves no trace").await?;
        }
        let load = self.load(&second);
        self.commit(load, "a writer's rows replace its earlier ones, or are added to them").await?;
        if is_transactional {
            self.subject.commit(load).await?;
            self.expect("a second attempt at a run adds nothing").await?;
        }
        Ok(())
    }

    async fn splits(&self) -> Result<()> {
        let read = self.subject.read(None, true).await?;
        is_same("splits that are read apart give each row once", read.rows, &[&self.ours, &self.theirs])
    }

    async fn staged_commits(&mut self) -> Result<()> {
        if self.subject.destination().await?.staging().is_none() {
            return Ok(());
        }
        let third = rows(200..205, "staged");
        let load = self.load(&third);
        let mut first = self.subject.prepare(load).await?;
        let staged = match first.staging() {
            Some(staging) => serde_json::to_string(&staging.stage().await?)?,
            None => String::new(),
        };
        first.abort().await;
        self.expect("staged rows do not show").await?;
        self.note_committed(load);
        for _ in 0..2 {
            let mut other = self.subject.destination().await?;
            other.begin(&self.load(&[]).round()?).await?;
            if let Some(staging) = other.staging() {
                ensure!(staging.finish(&serde_json::from_str(&staged)?).await?, "staged rows outlast their process");
            }
            other.abort().await;
            self.expect("another process commits what was staged, once").await?;
        }
        Ok(())
    }

    async fn saved_positions(&mut self) -> Result<()> {
        let table = self.cursors("saved").await?;
        let position =
            async |value: &str| SavedCursors::load(&table).await?.advance([("k".into(), value.into())].into());
        let expect = async |value: &str, rule: &str| {
            let saved = SavedCursors::load(&table).await?;
            ensure!(saved.get("k") == Some(value), "{rule}: expected {value:?}, and read {:?}", saved.get("k"));
            Ok(())
        };
        let opaque = "binlog.000002:4 3e11fa47:1-5,\n\"é\"";
        for value in ["first", opaque] {
            table.store.save(&[position(value).await?]).await?;
            expect(value, "a position is any text, and the last one counts").await?;
        }
        let fourth = rows(300..303, "with a position");
        for commits in [false, true] {
            let next = position("with rows").await?;
            let load = self.load(&fourth);
            let mut destination = self.subject.prepare(load).await?;
            let takes_it = destination.save_with_rows(&[next]).await?;
            // The rows of a destination that is not transactional may show already.
            if commits || !destination.is_transactional() {
                destination.commit().await?;
                self.note_committed(load);
            }
            destination.abort().await;
            if !takes_it {
                break;
            }
            expect(if commits { "with rows" } else { opaque }, "a position is saved with its rows, or not at all")
                .await?;
        }
        self.expect("rows are committed with their position").await
    }

    async fn resumed_reads(&mut self) -> Result<()> {
        let table = self.cursors("resumed").await?;
        let mut due = [&self.ours[..], &self.theirs].concat();
        for new in [rows(400..403, "new"), Vec::new(), Vec::new()] {
            let unsaved = self.subject.read(Some(&table), false).await?;
            let read = self.subject.read(Some(&table), false).await?;
            is_same("a source does not save its own position", unsaved.rows, &[&read.rows])?;
            is_same("a read goes on from the saved position", read.rows, &[&mem::take(&mut due)])?;
            if !read.positions.is_empty() {
                table.store.save(&read.positions).await?;
            }
            if !new.is_empty() {
                let load = Load { mode: WriteMode::Append, replaces_rows: false, ..self.load(&new) };
                self.commit(load, "rows are appended").await?;
                due = new.clone();
            }
        }
        Ok(())
    }

    async fn upserts(&mut self) -> Result<()> {
        let upsert =
            |load| Load { mode: WriteMode::Upsert, delivery: Delivery::Incremental, replaces_rows: false, ..load };
        let first = rows(500..504, "first");
        let load = upsert(self.load(&first));
        self.commit(load, "an upsert adds new keys, and keeps the other rows").await?;
        let later = rows(502..506, "later");
        let both = [rows(503..505, "earlier"), later.clone()].concat();
        let load = upsert(self.load(&both));
        self.subject.commit(load).await?;
        self.note_committed(Load { rows: &later, ..load });
        self.expect("an upsert replaces by key, and the later of two rows counts").await
    }

    async fn schema_changes(&mut self) -> Result<()> {
        let wider = Vec::from_iter(rows(600..603, "wider").into_iter().map(|row| (row.0, row.1, Some("new".into()))));
        let load = self.load(&wider);
        self.commit(load, "a new column arrives, and is null in the other rows").await?;
        let narrower = rows(603..605, "narrower");
        let load = self.load(&narrower);
        self.commit(load, "a column that no longer comes is null in the new rows").await
    }

    async fn scopes(&mut self) -> Result<()> {
        if !self.subject.abilities.replaces && !self.subject.abilities.replaces_appended {
            return Ok(());
        }
        for (rows, rule) in [
            (rows(700..702, "scoped"), "a scope replaces all of its writer's rows, and no others"),
            (Vec::new(), "a scope with no rows removes them"),
        ] {
            let load = Load { replaces_rows: true, ..self.load(&rows) };
            self.commit(load, rule).await?;
        }
        Ok(())
    }
}
