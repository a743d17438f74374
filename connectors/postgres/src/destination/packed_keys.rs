//! The keys of a Transform's rows as arrays, for a table with no stamps that it alone writes, and sends whole.
//!
//! A row for each key costs the server nearly as much as the table's own row. A pack holds some thousands,
//! and ends at a key that its hash picks, so a later run has the same packs wherever the source has the same keys.
//! Only a key in a pack that does not come again can be stale.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use datakit_connector::Round;
use serde::Deserialize;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{
    copy::Copier,
    existing::Existing,
    key_tables::{CANNOT_CREATE, KeyTables},
};
use crate::{
    catalog::Column,
    connection::Connection,
    copy_format::{self, MALFORMED},
    sql::{self, identifier, literal},
    state,
    types::SqlType,
};

/// On average.
const PACK_KEYS: u64 = 4096;
const MAX_PACK_BYTES: usize = 1 << 20;
/// Packs are sent in a `COPY` of their own, for which that of the rows has to end.
const MAX_UNSENT_BYTES: usize = 4 << 20;
/// These two come before the arrays, which are named as the key's columns are.
const DIGEST: &str = "_dk_digest";
const WRITER: &str = "_dk_source_name";

pub struct PackedKeys {
    pub key: Vec<String>,
    /// How many were on record when the load began.
    pub recorded: usize,
    table: String,
    writer: String,
    /// The pack that is being filled: for each column, the oid of its type, and its cells.
    arrays: Vec<(u32, Vec<u8>)>,
    length: u32,
    /// Rows of a `COPY`.
    unsent: Vec<u8>,
    /// The digests of the packs of this load.
    arrived: BTreeSet<u128>,
    /// Those of the other packs on record.
    outdated: BTreeSet<u128>,
}

#[derive(Deserialize)]
struct Pack {
    digest: String,
    length: usize,
}

impl PackedKeys {
    /// None where each key needs a row. The table must hold `key` unique, in these very types.
    pub async fn start(
        connection: &Connection,
        round: &Round,
        tables: KeyTables,
        key: Vec<(String, SqlType)>,
    ) -> Result<Option<PackedKeys>> {
        let arrays = key.iter().map(|(_, type_)| Some((type_.oid().filter(|_| !type_.is_array)?, Vec::new())));
        let Some(arrays) = arrays.collect::<Option<Vec<_>>>() else { return Ok(None) };
        if state::exists(connection, &tables.rows).await? {
            return Ok(None);
        }
        let (table, writer) = (tables.packs, round.source_name.clone());
        let columns = Vec::from_iter(key.iter().map(|(name, type_)| format!("{} {type_}[]", identifier(name))));
        let key = Vec::from_iter(key.into_iter().map(|(name, _)| name));
        if let Some(found) = Existing::find(connection, &table).await? {
            let definitions = key_columns(&found).map(|it| format!("{} {}", identifier(&it.name), it.declared));
            let is_shared = format!("EXISTS (SELECT FROM {table} WHERE {WRITER} <> {})", literal(&writer));
            if !definitions.eq(columns) || connection.is_true(&is_shared).await? {
                return Ok(None);
            }
        } else {
            // Compressing the arrays would take longer than all else that is done with them.
            let storage = sql::list(key.iter().map(|name| format!("ALTER {} SET STORAGE EXTERNAL", identifier(name))));
            let columns = format!("{DIGEST} uuid PRIMARY KEY, {WRITER} text NOT NULL, {}", sql::list(columns));
            let create = format!("CREATE TABLE {table} ({columns}); ALTER TABLE {table} {storage}");
            connection.run(&create).await.context(CANNOT_CREATE)?;
        }
        let first = identifier(&key[0]);
        let query = format!("SELECT replace({DIGEST}::text, '-', '') AS digest, cardinality({first}) AS length");
        let packs: Vec<Pack> = connection.rows(&format!("{query} FROM {table}")).await?;
        let outdated = packs.iter().map(|pack| u128::from_str_radix(&pack.digest, 16)).collect::<Result<_, _>>()?;
        let (recorded, (length, unsent, arrived)) = (packs.iter().map(|pack| pack.length).sum(), Default::default());
        Ok(Some(PackedKeys { key, recorded, table, writer, arrays, length, unsent, arrived, outdated }))
    }

    /// `keys` are rows of a `COPY`.
    pub fn push(&mut self, mut keys: &[u8]) -> Result<()> {
        while !keys.is_empty() {
            let start = keys;
            copy_format::take::<2>(&mut keys).context(MALFORMED)?;
            let mut pack_bytes = 0;
            for (_, cells) in &mut self.arrays {
                cells.extend_from_slice(copy_format::cell_with_length(&mut keys).context(MALFORMED)?);
                pack_bytes += cells.len();
            }
            self.length += 1;
            if xxh3_64(&start[..start.len() - keys.len()]).is_multiple_of(PACK_KEYS) || pack_bytes >= MAX_PACK_BYTES {
                self.end_pack();
            }
        }
        Ok(())
    }

    pub async fn send_if_many(&mut self, connection: &Connection, copier: &mut Copier) -> Result<()> {
        match self.unsent.len() >= MAX_UNSENT_BYTES {
            true => self.send(connection, copier).await,
            false => Ok(()),
        }
    }

    /// No `COPY` may be under way.
    pub async fn send_rest(&mut self, connection: &Connection) -> Result<()> {
        let mut copier = Copier::default();
        self.end_pack();
        self.send(connection, &mut copier).await?;
        copier.finish(connection).await
    }

    /// Fills the temporary table `into` with the keys of the outdated packs, or with those of them that `among` has.
    pub async fn list_outdated(&self, connection: &Connection, into: &str, among: Option<&str>) -> Result<()> {
        let (keys, names) = (keys(&self.table, &self.key), sql::identifiers(&self.key));
        let mut query = format!("SELECT k.* FROM {keys} WHERE {}", self.is_outdated());
        if let Some(among) = among {
            query = format!("SELECT * FROM ({query}) k WHERE ({names}) IN (SELECT {names} FROM {among})");
        }
        connection.run(&format!("{}; {}", sql::create_temporary(into, &query), sql::analyze_roughly(into))).await
    }

    pub async fn delete_outdated(&self, connection: &Connection) -> Result<()> {
        connection.run(&format!("DELETE FROM {} WHERE {}", self.table, self.is_outdated())).await
    }

    fn is_outdated(&self) -> String {
        let digests = sql::joined(self.outdated.iter().map(|digest| format!("{digest:032x}")), ",");
        format!("{DIGEST} = ANY ('{{{digests}}}')")
    }

    async fn send(&mut self, connection: &Connection, copier: &mut Copier) -> Result<()> {
        let statement = format!("COPY {} FROM STDIN (FORMAT binary)", self.table);
        copier.send(connection, &statement, &self.table, std::mem::take(&mut self.unsent)).await
    }

    fn end_pack(&mut self) {
        let (length, mut arrays) = (std::mem::take(&mut self.length), Vec::new());
        if length == 0 {
            return;
        }
        for (oid, cells) in &mut self.arrays {
            let header = copy_format::array_header(*oid, length);
            copy_format::put_cell(&[&header, &std::mem::take(cells)], &mut arrays);
        }
        let digest = xxh3_128(&arrays);
        if self.arrived.insert(digest) && !self.outdated.remove(&digest) {
            self.unsent.extend_from_slice(&(2 + self.arrays.len() as u16).to_be_bytes());
            copy_format::put_cell(&[&digest.to_be_bytes()], &mut self.unsent);
            copy_format::put_cell(&[self.writer.as_bytes()], &mut self.unsent);
            self.unsent.extend_from_slice(&arrays);
        }
    }
}

/// Moves any packed keys from `table` to `into`, which has a row for each. Gives the columns that they are of.
pub async fn unpack(connection: &Connection, table: &str, into: &str) -> Result<Option<Vec<String>>> {
    let Some(found) = Existing::find(connection, table).await? else { return Ok(None) };
    let key = Vec::from_iter(key_columns(&found).map(|column| column.name.clone()));
    let (row, keys) = (sql::row("k", &key), keys(table, &key));
    let rows = format!("SELECT DISTINCT {row}::text COLLATE \"C\", {WRITER}, '-infinity'::timestamptz FROM {keys}");
    connection.run(&format!("INSERT INTO {into} {rows}; DROP TABLE {table}")).await.map(|()| Some(key))
}

fn key_columns(packs: &Existing) -> impl Iterator<Item = &Column> {
    packs.table.columns.iter().filter(|column| ![DIGEST, WRITER].contains(&column.name.as_str()))
}

/// What to select from, for a row `k` for each key.
fn keys(table: &str, key: &[String]) -> String {
    format!("{table} p, unnest({}) k ({})", sql::qualified("p", key), sql::identifiers(key))
}
