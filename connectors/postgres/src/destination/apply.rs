//! Takes staged rows into their tables: migrates, checks, merges, and when that fails, finds out why.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use datakit_connector::{Delivery, FailedTable, Round, RowCounts, WriteMode, table};
use tokio_postgres::error::{DbError, SqlState};

use super::{
    cast::{self, Cast},
    copy::Copier,
    counts,
    drift::{self, Drift},
    existing::Existing,
    follow::{Follower, Sequel},
    history,
    load::{Load, Way},
    merge::Merge,
    migrate, ownership, stage_checks,
    written::{self, Outline},
};
use crate::{
    connection::Connection,
    server_error,
    sql::{self, identifier},
};

/// Afterwards the connection is free.
pub async fn apply(
    connection: &Connection,
    round: &Round,
    copier: &mut Copier,
    mut loads: Vec<&mut Load>,
) -> Result<()> {
    copier.finish(connection).await?;
    let mut merges = Vec::new();
    for load in &mut loads {
        load.end_rows(connection).await.with_context(|| about(load))?;
    }
    for load in &mut loads {
        if let Some(before) = load.changes_mut().and_then(|changes| changes.counted_before.take()) {
            load.counts += counts::since(connection, &load.name, before).await?;
        }
    }
    let mut drifts = Vec::new();
    for load in &loads {
        let (drift, merge) = make_ready(connection, round, load).await.with_context(|| about(load))?;
        drifts.push(drift);
        merges.extend(merge);
    }
    for merge in &merges {
        if let Some(changes) = merge.load.changes() {
            changes.fold(connection, merge).await.with_context(|| about(merge.load))?;
        }
    }
    let merged = merge_with_retries(connection, &mut merges).await?;
    let mut merged = BTreeMap::from_iter(merges.iter().map(|merge| merge.load.name.clone()).zip(merged));
    for merge in &merges {
        finish(connection, merge).await.with_context(|| about(merge.load))?;
    }
    // Last, as it keeps the writers of other tables waiting until the commit.
    for merge in &merges {
        if let Some(changes) = merge.load.changes() {
            changes.save_position(connection, round, merge.load).await.with_context(|| about(merge.load))?;
        }
    }
    for load in &mut loads {
        let sent = RowCounts { inserted: load.staged_rows as u64, ..RowCounts::default() };
        load.counts += merged.remove(&load.name).unwrap_or(sent);
        (load.is_pending, load.staged_rows, load.stale_before) = (false, 0, None);
    }
    record_columns(connection, round, &mut loads, &drifts).await
}

fn about(load: &Load) -> FailedTable {
    FailedTable(load.target.name.clone())
}

async fn merge_with_retries(connection: &Connection, merges: &mut [Merge<'_>]) -> Result<Vec<RowCounts>> {
    if merges.is_empty() {
        return Ok(Vec::new());
    }
    connection.run("SAVEPOINT merge").await?;
    loop {
        let (group, error) = match merge_all(connection, merges).await {
            Ok(counts) => return connection.run("RELEASE merge").await.map(|()| counts),
            Err(failure) => failure,
        };
        if server_error::code(&error).is_none() || connection.run("ROLLBACK TO merge").await.is_err() {
            return Err(error);
        }
        match merges.iter_mut().find(|merge| may_be_a_swap(merge, &error)) {
            Some(merge) => merge.reinserts = true,
            None => return Err(diagnose(connection, group.iter().map(|index| &merges[*index]), error).await),
        }
    }
}

/// It is saved only where it has changed.
async fn record_columns(
    connection: &Connection,
    round: &Round,
    loads: &mut [&mut Load],
    drifts: &[Drift],
) -> Result<()> {
    let mut changed: BTreeMap<String, BTreeMap<_, _>> = BTreeMap::new();
    for (load, drift) in loads.iter_mut().zip(drifts).filter(|(load, _)| !load.columns.is_empty()) {
        let Some(outline) = Outline::read(connection, round, &load.schema, &load.target.name).await? else { continue };
        let key =
            load.written.as_ref().filter(|_| !load.says_its_key()).map_or_else(|| load.key(), |it| it.key.clone());
        let is_full_copy = load.target.replaces_rows && load.target.delivery < Delivery::Incremental;
        let mut now = outline.record(load.types_on_record(drift), key, is_full_copy);
        now.masked.clone_from(&load.target.masked);
        let has_changed = load.counts != RowCounts::default();
        now.commits += u64::from(load.target.delivery >= Delivery::Incremental && has_changed);
        if outline.written.as_ref() != Some(&now) {
            changed.entry(load.schema.clone()).or_default().insert(load.target.name.clone(), now.clone());
        }
        load.written = Some(now);
    }
    for (schema, tables) in changed {
        written::save(connection, round, &schema, tables).await?;
    }
    Ok(())
}

/// Makes the table fit, and gives how it differed. There is no merge for rows that went straight in.
async fn make_ready<'a>(
    connection: &Connection,
    round: &'a Round,
    load: &'a Load,
) -> Result<(Drift, Option<Merge<'a>>)> {
    if let Way::Direct { is_new, .. } = load.way {
        if is_new {
            migrate::drop_stamp_defaults(connection, load).await?;
            migrate::add_key(connection, load).await?;
        }
        // The table was empty, so no row that was on record is left.
        if let Some(packed) = &load.packed {
            packed.delete_outdated(connection).await?;
        }
        return Ok((Drift::default(), None));
    }
    connection.run(&sql::lock_against_other_runs(&load.name)).await?;
    let found = Existing::find(connection, &load.name).await?;
    if let Some(existing) = found.as_ref().filter(|_| !load.columns.is_empty()) {
        history::make_ready(connection, round, load, existing).await?;
    }
    let drift = found.as_ref().map(|existing| Drift::find(load, existing, round)).unwrap_or_default();
    let followed = match found {
        None if load.columns.is_empty() => return Ok((drift, None)),
        None => None,
        Some(existing) => Follower { connection, round, load }.follow(existing, &drift).await?,
    };
    let is_new = followed.is_none();
    let (existing, sequel) = match followed {
        Some(followed) => followed,
        None => {
            migrate::create(connection, load, round).await?;
            let made = Existing::find(connection, &load.name).await?.context("it has just been dropped")?;
            (made, Sequel { adds_key: true, ..Sequel::default() })
        }
    };
    let mut casts = Vec::new();
    for (incoming, column) in load.columns.iter().filter_map(|it| Some((it, existing.table.column(&it.name)?))) {
        match column.is_generated {
            true => round
                .notes
                .add(format!("{}.{} is generated by the table, so it is not copied", load.target.name, column.name)),
            false => casts.push(Cast::new(incoming, column)),
        }
    }
    let enforced = match load.columns.is_empty() {
        true => existing.links.unique_keys.first().cloned(),
        // A delete has only the source's key.
        false if load.changes().is_some() => drift::enforced_source_key(load, &existing),
        // By a part of the source's key, a new row would replace another that an earlier run had sent.
        false if load.target.delivery == Delivery::Incremental => drift::unique_key(load, &existing)
            .filter(|key| key.len() >= load.key().len() || !key.iter().all(|name| load.key().contains(name))),
        false => drift::unique_key(load, &existing),
    };
    let key = match load.target.mode {
        WriteMode::Append => Vec::new(),
        _ if let Some(history) = load.target.history => {
            load.key().into_iter().filter(|name| !history.adds(name)).collect()
        }
        WriteMode::Replace if !sequel.adds_key && load.target.delivery < Delivery::Repeating => {
            enforced.clone().unwrap_or_default()
        }
        _ => enforced.clone().unwrap_or(load.key()),
    };
    let key_at_start = load.missing_key().or(load.packed.as_ref().map(|packed| &packed.key));
    if key_at_start.is_some_and(|before| is_new || !drift::is_same_set(before, &key)) {
        bail!("it was replaced, or its key was changed, during the run; run again");
    }
    if let Some(schema) = load.repeats.as_ref().filter(|_| key.is_empty()) {
        table::refuse_repeats(schema)?;
    }
    let reinserts = !existing.links.has_cascades
        && existing
            .table
            .columns
            .iter()
            .any(|it| it.is_identity && load.column(&it.name).is_some() && !key.contains(&it.name));
    let merge =
        Merge { load, round, existing, casts, key, is_key_enforced: enforced.is_some(), is_new, reinserts, sequel };
    if merge.ownership_table().is_some() {
        ownership::make_ready(connection, &merge).await?;
    }
    if let Some(packed) = load.packed.as_ref().filter(|_| load.stale_before.is_some()) {
        let missing = load.missing_key().map(|_| load.missing());
        packed.list_outdated(connection, &load.outdated(), missing.as_deref()).await?;
        packed.delete_outdated(connection).await?;
    }
    Ok((drift, Some(merge)))
}

/// The error comes with the indexes of the merges that it may belong to.
async fn merge_all(
    connection: &Connection,
    merges: &[Merge<'_>],
) -> Result<Vec<RowCounts>, (Vec<usize>, anyhow::Error)> {
    for (index, merge) in merges.iter().enumerate().filter(|(_, merge)| merge.load.staged_rows > 0) {
        stage_checks::check(connection, merge)
            .await
            .with_context(|| about(merge.load))
            .map_err(|error| (vec![index], error))?;
    }
    let (linked, single): (Vec<_>, Vec<_>) =
        (0..merges.len()).partition(|it| merges[*it].existing.links.has_foreign_keys);
    let mut all = vec![RowCounts::default(); merges.len()];
    for group in single.into_iter().map(|index| vec![index]).chain([linked]) {
        let of_merge = |index: &usize| match merges[*index].load.target.history {
            Some(history) => history::queries(&merges[*index], history, *index),
            None => merges[*index].queries(*index),
        };
        let queries: Vec<_> = group.iter().flat_map(of_merge).collect();
        if queries.is_empty() {
            continue;
        }
        let counts = sql::list(group.iter().map(|index| counts::of_queries(*index, &queries)));
        let statement = format!("WITH {} SELECT to_json(ARRAY[{counts}])", sql::list(queries));
        match connection.value(&statement).await.and_then(counts::parse) {
            Ok(counts) => group.iter().zip(counts).for_each(|(index, counts)| all[*index] = counts),
            Err(error) if group.len() == 1 => return Err((group.clone(), error.context(about(merges[group[0]].load)))),
            Err(error) => {
                let names = sql::list(group.iter().take(10).map(|index| about(merges[*index].load).to_string()));
                return Err((group, error.context(names)));
            }
        }
    }
    Ok(all)
}

/// PostgreSQL checks a unique index row by row, so an update fails where two rows only trade values.
fn may_be_a_swap(merge: &Merge, error: &anyhow::Error) -> bool {
    let table = &merge.existing.table;
    let is_here = |it: &DbError| it.table() == Some(&table.name) || table.kind == 'p';
    server_error::find(error).is_some_and(|it| *it.code() == SqlState::UNIQUE_VIOLATION && is_here(it))
        && !(merge.reinserts || merge.key.is_empty() || merge.existing.links.has_cascades)
}

/// The server names neither the column nor the row of a value that it cannot cast.
async fn diagnose<'a>(
    connection: &Connection,
    merges: impl Iterator<Item = &'a Merge<'a>>,
    error: anyhow::Error,
) -> anyhow::Error {
    let Some(answer) = server_error::find(&error) else { return error };
    let code = answer.code().code();
    for merge in merges.filter(|merge| !matches!(merge.load.way, Way::Unopened | Way::Direct { .. })) {
        let (load, is_here) = (merge.load, answer.table() == Some(&merge.existing.table.name));
        if let Some(column) = answer.column().filter(|it| code == "23502" && is_here && load.column(it).is_some()) {
            let find = format!(
                "SELECT {} FROM {} WHERE {} IS NULL LIMIT 1",
                cast::row_name(load),
                load.stage,
                identifier(column)
            );
            let key = connection.value(&find).await.ok().flatten().unwrap_or_default();
            return cast::value_error(column, key, "it is null, and the table's column is NOT NULL".into())
                .context(about(load));
        }
        if code == "23505" && is_here && merge.existing.links.has_cascades {
            return error.context("if rows only trade the values of a unique constraint, make it DEFERRABLE");
        }
        let is_of_a_cast = code.starts_with("22") || answer.datatype().is_some() || ["42846", "42883"].contains(&code);
        for cast in merge.casts.iter().filter(|cast| cast.is_needed && is_of_a_cast) {
            if let Ok(Some(found)) = cast.find_failure(connection, load).await {
                return found.context(about(load));
            }
        }
    }
    error
}

async fn finish(connection: &Connection, merge: &Merge<'_>) -> Result<()> {
    let load = merge.load;
    let Sequel { adds_key, emptied, required } = &merge.sequel;
    let table = &load.target.name;
    for column in emptied.iter().filter_map(|name| merge.existing.table.column(name)) {
        let (name, quoted) = (&column.name, identifier(&column.name));
        let is_own = merge.is_own_row().with_context(|| {
            format!(
                "the column {name:?} no longer comes, and this Transform's rows cannot be told from others to empty it; \
                 drop it, or set cloudquery.onSchemaChange to keep"
            )
        })?;
        let empty = format!("UPDATE {} t SET {quoted} = DEFAULT WHERE {is_own} AND t.{quoted} IS NOT NULL", load.name);
        connection
            .run(&empty)
            .await
            .with_context(|| format!("cannot empty the column {name:?}, which no longer comes"))?;
        merge.round.notes.add(format!("emptied {table}.{name}, which no longer comes"));
    }
    if (*adds_key && !merge.is_new) || !required.is_empty() {
        connection.run("SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED").await?;
    }
    for column in required {
        connection.run(&format!("ALTER TABLE {} ALTER {column} SET NOT NULL", load.name)).await?;
    }
    if *adds_key {
        migrate::add_key(connection, load).await?;
    }
    // Or the user's next INSERT would be given a number that a copied row has. No rollback undoes it.
    let is_advanced = |column: &String| load.column(column).is_some() && !merge.round.is_dry_run;
    for (column, sequence) in merge.existing.links.sequences.iter().filter(|(column, _)| is_advanced(column)) {
        let advance = format!(
            "SELECT setval({sequence}, highest) FROM (SELECT max({}) AS highest FROM {}) numbers, pg_sequence
             WHERE seqrelid = {sequence} AND CASE
               WHEN has_sequence_privilege({sequence}, 'UPDATE') AND has_sequence_privilege({sequence}, 'SELECT, USAGE')
               THEN highest BETWEEN coalesce(pg_sequence_last_value({sequence}), seqstart) AND seqmax END",
            identifier(column),
            load.name
        );
        connection.run(&advance).await?;
    }
    if load.restamps && load.staged_rows > 0 {
        connection.run(&format!("TRUNCATE {}", load.stage)).await?;
    }
    Ok(())
}
