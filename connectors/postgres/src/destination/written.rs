//! Which columns of a table a Transform has written, and as what. Only those are its own to retype or drop.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use arrow_schema::SchemaRef;
use datakit_connector::{
    Round, StoredTable,
    state::{Entries, cursor_schema, record},
    table::{self, SOURCE_NAME, SYNC_TIME},
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    connection::Connection,
    sql::{self, literal},
    state,
};

const FORMAT: u32 = 1;

/// It is stored, in a state table beside the tables.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Written {
    format: u32,
    oid: u32,
    pub columns: BTreeMap<String, WrittenColumn>,
    /// The source's.
    pub key: Vec<String>,
    /// By a full sync.
    pub is_full_copy: bool,
    /// How many have brought only new rows. It shows a table that is behind its cursors, or ahead of them.
    pub commits: u64,
    /// The columns that came as hashes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub masked: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct WrittenColumn {
    /// Its `attnum`, which tells it from a later column of its name.
    pub number: i16,
    /// The one that its values came in, which the table's may differ from.
    #[serde(rename = "type")]
    pub type_: String,
}

/// The little that has to be known of a table before its rows come.
#[derive(Deserialize)]
pub struct Outline {
    oid: u32,
    is_readable: bool,
    /// In their order.
    pub columns: Vec<(String, i16)>,
    /// Of the columns that are still there. None for a table that no run has recorded.
    #[serde(skip)]
    pub written: Option<Written>,
}

fn records(round: &Round) -> SchemaRef {
    cursor_schema(&format!("dk_state_columns_{:016x}", xxh3_64(round.source_name.as_bytes())))
}

fn records_name(round: &Round, schema: &str) -> Result<String> {
    Ok(sql::table(Some(schema), table::name(&records(round))?))
}

/// Null where there is no such table.
fn may_use(records: &str) -> String {
    let may = |privilege| format!("has_table_privilege(to_regclass({}), '{privilege}')", literal(records));
    sql::joined(["SELECT", "INSERT", "DELETE"].map(may), " AND ")
}

impl Outline {
    pub async fn read(connection: &Connection, round: &Round, schema: &str, name: &str) -> Result<Option<Outline>> {
        let query = format!(
            "SELECT c.oid::int8,
                 c.relkind IN ('r', 'p') AND has_table_privilege(c.oid, 'SELECT') AND NOT row_security_active(c.oid) AS is_readable,
                 ARRAY(SELECT json_build_array(attname, attnum) FROM pg_attribute
                       WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum) AS columns
             FROM pg_class c WHERE c.oid = to_regclass({})",
            literal(&sql::table(Some(schema), name))
        );
        let Some(mut outline) = connection.rows::<Outline>(&query).await?.pop() else { return Ok(None) };
        let records = records_name(round, schema)?;
        if !connection.is_true(&may_use(&records)).await? {
            return Ok(Some(outline));
        }
        let saved = connection.value(&format!("SELECT value FROM {records} WHERE key = {}", literal(name))).await?;
        let parse = |text: String| {
            let written = serde_json::from_str::<Written>(&text).ok().filter(|it| it.format == FORMAT);
            written
                .with_context(|| format!("its row in {records} is damaged, or from a later release; delete that row"))
        };
        outline.written = saved.map(parse).transpose()?.filter(|written| written.oid == outline.oid);
        if let Some(written) = &mut outline.written {
            written
                .columns
                .retain(|name, column| outline.columns.iter().any(|it| (&it.0, it.1) == (name, column.number)));
        }
        Ok(Some(outline))
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|(name, _)| name == column)
    }

    fn has_stamps(&self) -> bool {
        self.has(SOURCE_NAME) && self.has(SYNC_TIME)
    }

    /// A sync puts its own columns first; added ones come last.
    pub fn is_made_by_sync(&self) -> bool {
        self.has_stamps() && table::is_internal(&self.columns[0].0)
    }

    /// The record of these columns, by name and type.
    pub fn record(&self, columns: BTreeMap<String, String>, key: Vec<String>, is_full_copy: bool) -> Written {
        let column = |(name, number): &(String, i16)| {
            Some((name.clone(), WrittenColumn { number: *number, type_: columns.get(name)?.clone() }))
        };
        Written {
            format: FORMAT,
            oid: self.oid,
            columns: self.columns.iter().filter_map(column).collect(),
            key,
            is_full_copy,
            masked: Vec::new(),
            commits: self.written.as_ref().map_or(0, |written| written.commits),
        }
    }
}

/// None for a table that may not be read. It leaves no lock behind.
pub async fn inspect(connection: &Connection, round: &Round, schema: &str, name: &str) -> Result<Option<StoredTable>> {
    let Some(outline) = Outline::read(connection, round, schema, name).await? else {
        return Ok(Some(StoredTable::default()));
    };
    if !outline.is_readable {
        return Ok(None);
    }
    // To find its own among the rows of others could take a scan, which is too much for each commit of a stream.
    let own = match outline.has_stamps() && outline.written.is_none() {
        true => format!("{SOURCE_NAME} = {}", literal(&round.source_name)),
        false => "true".into(),
    };
    let table = sql::table(Some(schema), name);
    let any =
        format!("SAVEPOINT inspect; SELECT 1 FROM {table} WHERE {own} LIMIT 1; ROLLBACK TO inspect; RELEASE inspect");
    let written = outline.written.clone().unwrap_or_default();
    Ok(Some(StoredTable {
        id: outline.oid.to_string(),
        columns: written.columns.into_iter().map(|(name, column)| (name, column.number.to_string())).collect(),
        parts: connection.value(&any).await?.map_or(0, |_| 1 + written.commits),
        knows_own_rows: outline.has_stamps(),
        is_full_copy: written.is_full_copy,
    }))
}

/// Those that are on record, and still there.
pub async fn own_tables(connection: &Connection, round: &Round, schema: &str) -> Result<Vec<String>> {
    let records = records_name(round, schema)?;
    if !connection.is_true(&may_use(&records)).await? {
        return Ok(Vec::new());
    }
    let query = format!(
        "SELECT json_agg(key) FROM {records}
         WHERE to_regclass(format('%I.%I', {}, key))::oid::text = value::json ->> 'oid'",
        literal(schema)
    );
    Ok(serde_json::from_str(connection.value(&query).await?.as_deref().unwrap_or("[]"))?)
}

/// `tables` are those of one schema, by name.
pub async fn save(
    connection: &Connection,
    round: &Round,
    schema: &str,
    tables: BTreeMap<String, Written>,
) -> Result<()> {
    let name = records_name(round, schema)?;
    let may_save =
        format!("coalesce({}, has_schema_privilege({}, 'CREATE'))", may_use(&name), literal(sql::stored_name(schema)));
    if !connection.is_true(&may_save).await? {
        round.notes.add(format!(
            "this user may not keep {name}, so a column that stops coming cannot be told from one of yours; grant CREATE \
             on the schema"
        ));
        return Ok(());
    }
    let entry = |(table, written)| Ok((table, serde_json::to_string(&written)?));
    let entries = tables.into_iter().map(entry).collect::<Result<Entries>>()?;
    state::save(connection, Some(schema), &[record(&records(round), &entries)?]).await
}
