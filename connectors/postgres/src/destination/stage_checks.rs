//! What is checked of staged rows before they are merged.

use anyhow::{Result, bail};
use datakit_connector::{Delivery, text::provenance};

use super::{load::ORDER, merge::Merge};
use crate::{
    connection::Connection,
    sql::{self, identifier},
};

/// A smaller stage is merged quickly whatever plan the server picks.
const ROWS_WORTH_STATISTICS: usize = 1000;

/// Afterwards every staged value fits its column, and no two staged rows have one key.
pub async fn check(connection: &Connection, merge: &Merge<'_>) -> Result<()> {
    let (load, stage) = (merge.load, &merge.load.stage);
    for cast in &merge.casts {
        cast.check(connection, load).await?;
    }
    if merge.key.is_empty() {
        return Ok(());
    }
    let (key, source_key) = (sql::identifiers(&merge.key), load.key());
    if load.staged_rows >= ROWS_WORTH_STATISTICS && !merge.is_new {
        connection.run(&sql::analyze_roughly(&format!("{stage} ({key})"))).await?;
    }
    if load.target.history.is_some() && load.target.delivery != Delivery::Parts {
        return Ok(());
    }
    let holds_source_key = !source_key.is_empty() && source_key.iter().all(|name| merge.key.contains(name));
    let later_wins = match load.target.delivery {
        Delivery::Whole | Delivery::Parts | Delivery::Changes => false,
        Delivery::Repeating => holds_source_key,
        Delivery::Incremental => holds_source_key || source_key.is_empty(),
    };
    check_lacking(connection, merge, later_wins).await?;
    if later_wins && let Some(count) = drop_earlier_rows(connection, stage, &key).await? {
        let note = format!("{}: {count} rows were replaced by later ones with the same key", load.target.name);
        merge.round.notes.add(note);
    }
    let is_cast = merge.compares_loosely();
    if is_cast
        && load.target.history.is_none()
        && load.changes().is_some()
        && !load.replaces_all_rows()
        && let Some(values) = connection.value(&merge.colliding_change()).await?
    {
        bail!(
            "the key ({key}) = {values} is that of another row to the table, which can hold only one; change its key"
        );
    }
    if !is_cast
        && load.target.history.is_none()
        && (later_wins || (holds_source_key && [Delivery::Whole, Delivery::Changes].contains(&load.target.delivery)))
    {
        return Ok(());
    }
    let twice =
        format!("SELECT ROW({key})::text FROM {} s GROUP BY {key} HAVING count(*) > 1 LIMIT 1", merge.incoming());
    match connection.value(&twice).await? {
        Some(values) => {
            bail!("several rows have the key ({key}) = {values}, and the table can hold only one; change its key")
        }
        None => Ok(()),
    }
}

/// A file that lacks a column says nothing of its values, in the table or in an earlier file of this run.
async fn check_lacking(connection: &Connection, merge: &Merge<'_>, later_wins: bool) -> Result<()> {
    let load = merge.load;
    let key = sql::identifiers(&merge.key);
    for (column, file) in load.lacking.iter().filter(|(name, _)| merge.casts.iter().any(|cast| cast.name == **name)) {
        let erases = format!("s.{0} IS NULL AND t.{0} IS NOT NULL", identifier(column));
        let mut test = format!(
            "EXISTS (SELECT FROM {} s JOIN {} t ON {} WHERE {erases})",
            merge.incoming(),
            load.name,
            merge.matches()
        );
        if later_wins {
            test += &format!(
                " OR EXISTS (SELECT FROM {0} s JOIN {0} t USING ({key}) WHERE t.{ORDER} < s.{ORDER} AND {erases})",
                load.stage
            );
        }
        if connection.is_true(&format!("({test})")).await? {
            bail!(provenance::would_erase(column, file));
        }
    }
    Ok(())
}

/// Leaves the last staged row of each key. Returns how many went, if any did.
pub async fn drop_earlier_rows(connection: &Connection, stage: &str, key: &str) -> Result<Option<String>> {
    let earlier = format!(
        "WITH earlier AS (DELETE FROM {stage} WHERE {ORDER} IN (
           SELECT {ORDER} FROM (SELECT {ORDER}, max({ORDER}) OVER (PARTITION BY {key}) AS last FROM {stage}) ranked
           WHERE {ORDER} < last
         ) RETURNING 1) SELECT nullif(count(*), 0) FROM earlier"
    );
    connection.value(&earlier).await
}
