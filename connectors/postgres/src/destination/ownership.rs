//! Makes the record of whose rows are whose ready for a merge that needs a row for each key.

use anyhow::{Context, Result, ensure};

use super::{
    key_tables::{CANNOT_CREATE, KeyTables},
    load::Load,
    merge::Merge,
    packed_keys,
};
use crate::{
    connection::Connection,
    sql::{self, literal},
    state,
};

/// Afterwards that table exists, has all that is on record, and knows the rows by the merge's key.
pub async fn make_ready(connection: &Connection, Merge { load, round, existing, key, .. }: &Merge<'_>) -> Result<()> {
    let KeyTables { rows: table, packs } = load.key_tables();
    if !state::exists(connection, &table).await? {
        // Keys are only tested for equality, and bytes sort much faster than a language does.
        let columns = "row_key text COLLATE \"C\", source_name text, sync_time timestamptz";
        connection.run(&format!("CREATE TABLE {table} ({columns})")).await.context(CANNOT_CREATE)?;
        let packed_by = packed_keys::unpack(connection, &packs, &table).await?;
        let name_key = name_key(&table, packed_by.as_ref().unwrap_or(key))?;
        connection.run(&format!("ALTER TABLE {table} ADD PRIMARY KEY (row_key); {name_key}")).await?;
    }
    let comment = format!("SELECT obj_description({}::regclass, 'pg_class')", literal(&table));
    let recorded = connection.value(&comment).await?.and_then(|names| serde_json::from_str::<Vec<String>>(&names).ok());
    let Some(former) = recorded.filter(|former| former != key) else { return Ok(()) };
    if former.iter().all(|name| existing.has(name)) {
        connection.run(&change_key(load, &former, key)).await?;
    } else {
        // With no key to find them by, they are known only if they are all that there are.
        let (name, writer) = (&load.name, literal(&round.source_name));
        let own = format!("SELECT count(*) FROM {table} WHERE source_name = {writer}");
        ensure!(
            connection.is_true(&format!("({own}) = (SELECT count(*) FROM {name})")).await?,
            "it has lost its key ({}), so this Transform's rows can no longer be told from others; delete those that \
             the source no longer has, and then run: DROP TABLE {table}",
            sql::list(former)
        );
        let keys = format!("SELECT {}::text, {writer}, '-infinity' FROM {name} t", sql::row("t", key));
        connection.run(&format!("DELETE FROM {table}; INSERT INTO {table} {keys} ON CONFLICT DO NOTHING")).await?;
    }
    connection.run(&name_key(&table, key)?).await
}

fn name_key(table: &str, key: &[String]) -> Result<String> {
    Ok(format!("COMMENT ON TABLE {table} IS {}", literal(&serde_json::to_string(key)?)))
}

/// Or a former key would pass for the new key of another row. Rows that now share a former key become the user's.
fn change_key(load: &Load, former: &[String], key: &[String]) -> String {
    let (table, former, key) = (load.key_tables().rows, sql::row("t", former), sql::row("t", key));
    format!(
        "WITH former AS (DELETE FROM {table} RETURNING *)
         INSERT INTO {table} SELECT min({key}::text), o.source_name, o.sync_time
         FROM former o JOIN {} t ON {former}::text COLLATE \"C\" = o.row_key WHERE (SELECT count(*) FROM former) >= 0
         GROUP BY o.row_key, o.source_name, o.sync_time HAVING count(*) = 1",
        load.name
    )
}
