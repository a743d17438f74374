//! From a table and the columns that have come to its next layout, or to the refusal that `onSchemaChange` asks for.

use anyhow::Result;
use datakit_connector::{Delivery, OnSchemaChange, Target, WriteMode};

use super::{
    Shared,
    condition::{Condition, LastCommit},
    evolution::{Evolution, Rules},
    layout::Layout,
};
use crate::{
    destination::columns,
    lake::{authors::Authors, schema::Column, snapshot::Snapshot},
};

pub struct Fitting<'a> {
    pub shared: &'a Shared,
    pub target: &'a Target,
    pub snapshot: Option<&'a Snapshot>,
    pub condition: &'a Condition,
    pub incoming: &'a [Vec<Column>],
    pub starts_with_copy: bool,
    pub is_whole: bool,
    pub continues_history: bool,
    /// No further schema comes before the commit.
    pub is_final: bool,
}

impl Fitting<'_> {
    pub async fn layout(&self) -> Result<Layout> {
        let Shared { log, round, output, .. } = self.shared;
        let before = self.snapshot.map_or(&[][..], |snapshot| &snapshot.columns);
        let files = self.condition.readable(self.snapshot);
        let mut evolution = self.evolve(before, &Authors::default())?;
        // Finding out may take reading the table, so it is done only when a column changes.
        if evolution.depends_on_authors {
            let asked = evolution.vanished.iter().map(Column::stored).collect::<Result<Vec<_>>>()?;
            let authors = Authors::of(log, &round.source_name, &files, &asked).await?;
            evolution = self.evolve(before, &authors)?;
        }
        self.judge(&evolution)?;
        log.map(&mut evolution.columns);
        let present = self.snapshot.map_or(&[][..], |snapshot| &snapshot.partition_by);
        let layout = Layout::new(log.format(), evolution, present, &output.partition_by)?;
        let only_adds = self.target.mode == WriteMode::Append || self.target.delivery == Delivery::Incremental;
        let keeps_rows = self.continues_history || (only_adds && !self.target.replaces_rows && !self.is_whole);
        if keeps_rows && !files.is_empty() {
            layout.check_rows_may_stay()?;
        }
        Ok(layout)
    }

    fn evolve(&self, before: &[Column], authors: &Authors) -> Result<Evolution> {
        let round = &self.shared.round;
        let writer = round.source_name.as_str();
        let is_all_own = |table: &Snapshot| {
            let mut tags = table.files.values().map(|add| add.tag());
            !table.files.is_empty() && tags.all(|tag| tag.is_some_and(|tag| tag.writer == writer))
        };
        let rules = Rules {
            writer,
            on_schema_change: round.on_schema_change,
            is_forced: round.may_drop_tables,
            // A plugin may send a column in several types, of which the first need not be the widest.
            replaces_rows: !self.continues_history
                && (self.starts_with_copy
                    || (self.target.replaces_rows && self.target.delivery != Delivery::Repeating)),
            sends_all_columns: self.sends_all_columns(),
            adopts_columns: LastCommit::of(writer, self.snapshot).is_none() && self.snapshot.is_some_and(is_all_own),
            authors,
        };
        Evolution::new(before, self.incoming, &rules)
    }

    /// In a stream of several inputs, one may not have sent its columns before the round ends.
    fn sends_all_columns(&self) -> bool {
        let may_lack_some = self.shared.round.flushes && self.target.delivery == Delivery::Repeating && !self.is_whole;
        self.target.sends_all_columns && !may_lack_some && !self.continues_history
    }

    fn judge(&self, evolution: &Evolution) -> Result<()> {
        let round = &self.shared.round;
        let has_all = self.is_final || matches!(self.target.delivery, Delivery::Whole | Delivery::Changes);
        let vanished = evolution.vanished.iter().rev().filter(|_| has_all);
        let vanished = Vec::from_iter(vanished.map(|column| column.name.clone()));
        if round.on_schema_change == OnSchemaChange::Fail {
            let lost = vanished.iter().filter(|_| self.sends_all_columns()).map(|name| columns::no_longer_comes(name));
            columns::refuse(&Vec::from_iter(evolution.differences.iter().cloned().chain(lost)))?;
        }
        if round.is_dry_run && self.is_final {
            let lost = vanished.iter().filter(|_| self.sends_all_columns()).map(|name| columns::no_longer_comes(name));
            let differences = Vec::from_iter(evolution.differences.iter().cloned().chain(lost));
            columns::note_differences(round, self.target, self.snapshot.is_some(), &differences);
        }
        // Where there is a position, the engine says so.
        let only_appends = self.target.mode == WriteMode::Append && self.target.delivery < Delivery::Incremental;
        if (only_appends || (self.continues_history && self.is_whole)) && !vanished.is_empty() {
            let names = vanished.join(", ");
            round
                .notes
                .add(format!("{} keeps the past, and so these columns that no longer come: {names}", self.target.name));
        }
        Ok(())
    }
}
