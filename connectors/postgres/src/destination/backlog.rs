//! A backlog of changes, merged a part at a time while the source decodes the next, in the round's one transaction.
//!
//! A part may end in the middle of a source transaction. So this is only for a table in which nothing looks at a row
//! before the commit. What is not merged here stays in the stage until the end.

use anyhow::{Context, Result};
use datakit_connector::{Round, changes::OPERATION};

use super::{
    cast::{self, Cast},
    copy::Copier,
    counts, drift,
    existing::Existing,
    follow::Sequel,
    load::{Load, ORDER, Way},
    merge::{self, Merge},
    staged_changes::Backlog,
};
use crate::{
    connection::Connection,
    sql::{self, literal},
};

/// Enough to hide the round trips to a distant server, and few enough to sort in its memory.
const PART_ROWS: usize = 32_768;
/// The first version with `MERGE`.
const MERGE: u32 = 15;
/// With these off each row is found by its key. Any other plan would read the whole table for each part.
const OTHER_PLANS: [&str; 3] = ["enable_hashjoin", "enable_mergejoin", "enable_seqscan"];

impl Load {
    pub async fn merge_part_if_due(
        &mut self,
        connection: &Connection,
        round: &Round,
        copier: &mut Copier,
    ) -> Result<()> {
        let Way::Changes(changes) = &mut self.way else { return Ok(()) };
        // A value that was not sent is looked for among earlier records, and a truncate spares only the staged rows.
        if self.staged_rows < PART_ROWS || !changes.unchanged.is_empty() || self.stale_before.is_some() {
            return Ok(());
        }
        // Their deletes are not plain ones.
        if self.target.history.is_some() || self.target.is_filtered {
            return Ok(());
        }
        let table = &self.target.name;
        let mut backlog = std::mem::take(&mut changes.backlog);
        match &mut backlog {
            Backlog::AtTheEnd => {}
            Backlog::InParts(statements) => copier.start_statement(connection, statements, table).await?,
            Backlog::Unplanned => {
                copier.finish(connection).await?;
                if changes.counted_before.is_none() {
                    changes.counted_before = Some(counts::so_far(connection, &self.name).await?);
                }
                backlog =
                    self.merge_unplanned(connection, round, copier).await.with_context(|| self.target.to_string())?;
            }
        }
        if let Way::Changes(changes) = &mut self.way {
            if !matches!(backlog, Backlog::AtTheEnd) {
                (changes.has_merged, self.staged_rows) = (true, 0);
            }
            changes.backlog = backlog;
        }
        Ok(())
    }

    /// Starts to merge the stage, if the table allows it. Gives how it takes the next part.
    async fn merge_unplanned(&self, connection: &Connection, round: &Round, copier: &mut Copier) -> Result<Backlog> {
        let Some(merge) = self.plain_merge(connection, round).await? else { return Ok(Backlog::AtTheEnd) };
        for cast in &merge.casts {
            cast.check(connection, self).await?;
        }
        let statements = statements(&merge);
        copier.start_statement(connection, &statements, &self.target.name).await?;
        Ok(if merge.casts.iter().any(Cast::needs_check) { Backlog::Unplanned } else { Backlog::InParts(statements) })
    }

    /// None unless the table takes the rows as they are, and its key is its only constraint.
    async fn plain_merge<'a>(&'a self, connection: &Connection, round: &'a Round) -> Result<Option<Merge<'a>>> {
        let is_plain = format!(
            "EXISTS (SELECT FROM pg_class c WHERE oid = to_regclass({})
               AND relkind = 'r' AND NOT (relispartition OR relhassubclass OR relhasrules OR relhastriggers)
               AND relchecks = 0
               AND (SELECT count(*) FROM pg_index WHERE indrelid = c.oid AND (indisunique OR indisexclusion)) = 1)",
            literal(&self.name)
        );
        if connection.version < MERGE || !connection.is_true(&is_plain).await? {
            return Ok(None);
        }
        let Some(existing) = Existing::find(connection, &self.name).await? else { return Ok(None) };
        let columns = Vec::from_iter(self.columns.iter().filter_map(|it| Some((it, existing.table.column(&it.name)?))));
        let key = drift::enforced_source_key(self, &existing);
        let fits = existing.has_usual_stamps()
            && self.fits(&existing, round)
            && !columns.iter().any(|(_, column)| column.is_identity);
        let casts = Vec::from_iter(columns.into_iter().map(|(incoming, column)| Cast::new(incoming, column)));
        // Keys that differ in the stage could be equal once they are cast.
        let key = key.filter(|key| fits && !existing.compares_loosely(key, |name| cast::is_needed(&casts, name)));
        let is_key_enforced = true;
        let is_new = false;
        let reinserts = false;
        Ok(key.map(|key| Merge {
            load: self,
            round,
            existing,
            casts,
            key,
            is_key_enforced,
            is_new,
            reinserts,
            sequel: Sequel::default(),
        }))
    }
}

/// They apply the last record of each key, and empty the stage.
fn statements(merge: &Merge) -> String {
    let table = &merge.load.name;
    let stage = &merge.load.stage;
    let key = sql::identifiers(&merge.key);
    let values = merge.values();
    let (names, inserted) = merge::names_and_values(&values);
    let set = |value| String::from_iter(OTHER_PLANS.map(|plan| format!("SET LOCAL {plan} = {value};")));
    let records = format!("{}, {OPERATION} FROM {stage}", sql::list(merge.cast_columns()));
    let last = format!("DISTINCT ON ({key}) {records} ORDER BY {key}, {ORDER} DESC");
    format!(
        "{} MERGE INTO {table} t USING (SELECT {last}) s ON {}
         WHEN MATCHED AND s.{OPERATION} = 'delete' THEN DELETE
         WHEN MATCHED AND ({}) THEN UPDATE SET {}
         WHEN NOT MATCHED AND s.{OPERATION} <> 'delete' THEN INSERT ({names}) VALUES ({inserted});
         {} TRUNCATE {stage}",
        set("off"),
        merge.matches(),
        merge.differs(),
        merge::assignments(values.iter()),
        set("DEFAULT"),
    )
}
