//! A backlog of changes, merged a part at a time while the source decodes the next, in the round's one transaction.
//!
//! A part may end in the middle of a source transaction. So this is only for a table in which nothing looks at a row
//! before the commit. What is not merged here stays in the stage until the end.

use anyhow::{Context, Result};
use datakit_connector::{Round, changes::OPERATION};

use super::{
    cast::Cast,
    copy::Copier,
    existing::Existing,
    load::{Load, ORDER},
    merge::{self, Merge},
    migrate,
    staged::{Backlog, Staged},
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
    /// Starts to merge the staged changes if they make a part, and the table allows it.
    pub async fn merge_backlog(&mut self, connection: &Connection, round: &Round, copier: &mut Copier) -> Result<()> {
        // A value that was not sent is looked for among earlier records, and a truncate spares only the staged rows.
        let is_due =
            |it: &&Staged| it.unchanged.is_empty() && self.stale_before.is_none() && self.staged_rows >= PART_ROWS;
        let (statements, next) = match self.changes.as_ref().filter(is_due).map(|it| &it.backlog) {
            None | Some(Backlog::AtTheEnd) => return Ok(()),
            Some(known @ Backlog::InParts(statements)) => (Some(statements.clone()), known.clone()),
            Some(Backlog::Unplanned) => {
                copier.finish(connection).await?;
                self.plan_part(connection, round).await.with_context(|| self.target.to_string())?
            }
        };
        if let Some(statements) = &statements {
            copier.start_statement(connection, statements, &self.target.name).await?;
            self.staged_rows = 0;
        }
        if let Some(changes) = &mut self.changes {
            changes.has_merged |= statements.is_some();
            changes.backlog = next;
        }
        Ok(())
    }

    /// The statements that merge this part, if any can, and how the table takes the next.
    async fn plan_part(&self, connection: &Connection, round: &Round) -> Result<(Option<String>, Backlog)> {
        let Some(merge) = self.plain_merge(connection, round).await? else { return Ok((None, Backlog::AtTheEnd)) };
        for cast in &merge.casts {
            cast.check(connection, self).await?;
        }
        let (statements, checks_each) = (statements(&merge), merge.casts.iter().any(Cast::needs_check));
        Ok((Some(statements.clone()), if checks_each { Backlog::Unplanned } else { Backlog::InParts(statements) }))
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
        let key = migrate::enforced_source_key(self, &existing);
        let fits = existing.has_usual_stamps()
            && self.fits(&existing, round)
            && !columns.iter().any(|(_, column)| column.is_identity);
        let casts = Vec::from_iter(columns.into_iter().map(|(incoming, column)| Cast::new(incoming, column)));
        // Keys that differ in the stage could be equal once they are cast.
        let key = key.filter(|key| fits && !casts.iter().any(|cast| cast.is_needed && key.contains(&cast.name)));
        let (is_key_enforced, is_new, reinserts) = (true, false, false);
        Ok(key.map(|key| Merge { load: self, round, existing, casts, key, is_key_enforced, is_new, reinserts }))
    }
}

/// They apply the last record of each key, and empty the stage.
fn statements(merge: &Merge) -> String {
    let (table, stage) = (&merge.load.name, &merge.load.stage);
    let (key, values) = (sql::identifiers(&merge.key), merge.values());
    let (names, inserted) = merge::names_and_values(&values);
    let set = |value| String::from_iter(OTHER_PLANS.map(|plan| format!("SET LOCAL {plan} = {value};")));
    format!(
        "{} MERGE INTO {table} t
         USING (SELECT DISTINCT ON ({key}) {}, {OPERATION} FROM {stage} ORDER BY {key}, {ORDER} DESC) s ON {}
         WHEN MATCHED AND s.{OPERATION} = 'delete' THEN DELETE
         WHEN MATCHED AND ({}) THEN UPDATE SET {}
         WHEN NOT MATCHED AND s.{OPERATION} <> 'delete' THEN INSERT ({names}) VALUES ({inserted});
         {} TRUNCATE {stage}",
        set("off"),
        sql::list(merge.cast_columns()),
        merge.matches(),
        merge.differs(),
        merge::assignments(values.iter()),
        set("DEFAULT"),
    )
}
