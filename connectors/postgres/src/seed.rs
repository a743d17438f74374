//! Makes one table hold exactly its seed rows, in one transaction.

use std::io::Cursor;

use anyhow::{Context, Result, anyhow, bail, ensure};
use datakit_connector::{
    seed::{TableSeed, UnknownColumn},
    text,
};
use datakit_spec::Decimal;
use futures::SinkExt;
use sha2::{Digest, Sha256};
use tokio_postgres::{Client, Transaction, types::Type};

use crate::{
    connection::Server,
    sql::{self, identifier},
    types::SqlType,
};

/// The lock keeps two seeds from creating the same table at once.
const PREPARE: &str = "SET LOCAL TIME ZONE 'UTC';
    SELECT pg_advisory_xact_lock(hashtext('_dp_seed_meta'));
    CREATE TABLE IF NOT EXISTS _dp_seed_meta (table_name text NOT NULL, profile text NOT NULL,
        checksum text NOT NULL, seeded_at timestamp DEFAULT now(), PRIMARY KEY (table_name, profile))";

/// Returns whether anything was written.
pub async fn load(server: &Server, seed: &TableSeed) -> Result<bool> {
    let mut connection = server.connect().await?;
    let has_written = replace_rows(seed, &mut connection.client, &server.set_search_path()).await?;
    connection.close().await;
    Ok(has_written)
}

async fn replace_rows(seed: &TableSeed, client: &mut Client, search_path: &str) -> Result<bool> {
    let name = quoted_name(seed);
    let checksum = checksum(seed)?;
    let transaction = client.transaction().await?;
    transaction.batch_execute(&[search_path, PREPARE].concat()).await?;
    let existed: bool =
        transaction.query_one("SELECT to_regclass($1::text) IS NOT NULL", &[&name]).await?.try_get(0)?;
    let known = transaction.query("SELECT checksum FROM _dp_seed_meta WHERE table_name = $1", &[&seed.table]).await?;
    if !existed {
        create(seed, &transaction).await?;
    } else if !seed.is_forced {
        let has_rows = !transaction.query(&format!("SELECT 1 FROM {name} LIMIT 1"), &[]).await?.is_empty();
        let is_same = known.iter().any(|row| row.try_get(0).is_ok_and(|stored: &str| stored == checksum));
        if is_same && has_rows != seed.rows.rows.is_empty() {
            return Ok(false);
        }
        ensure!(
            !(has_rows && known.is_empty()),
            "{} has rows that no seed put there; replace them with --force",
            seed.table
        );
    }
    // TRUNCATE refuses a table that a foreign key refers to, even where no row does.
    transaction.batch_execute(&format!("DELETE FROM {name}")).await?;
    if !seed.rows.rows.is_empty() {
        copy(seed, &transaction).await?;
    }
    transaction.execute("DELETE FROM _dp_seed_meta WHERE table_name = $1", &[&seed.table]).await?;
    let record = "INSERT INTO _dp_seed_meta (table_name, profile, checksum) VALUES ($1, $2, $3)";
    transaction.execute(record, &[&seed.table, &seed.profile, &checksum]).await?;
    transaction.commit().await?;
    Ok(true)
}

fn quoted_name(seed: &TableSeed) -> String {
    seed.table.splitn(2, '.').map(identifier).collect::<Vec<_>>().join(".")
}

fn checksum(seed: &TableSeed) -> Result<String> {
    let values: Vec<_> = seed.rows.rows.iter().map(|record| &record.values).collect();
    let digest = Sha256::digest(serde_json::to_vec(&(&seed.profile, &seed.rows.columns, values))?);
    Ok(digest.iter().map(|byte| format!("{byte:02x}")).collect())
}

async fn create(seed: &TableSeed, transaction: &Transaction<'_>) -> Result<()> {
    ensure!(!seed.declared.is_empty(), "there is no table {}; create it, or declare spec.schema", seed.table);
    if let Some((schema, _)) = seed.table.split_once('.') {
        // IF NOT EXISTS would still ask for the right to create one.
        if transaction.query("SELECT 1 FROM pg_namespace WHERE nspname = $1", &[&schema]).await?.is_empty() {
            transaction.batch_execute(&format!("CREATE SCHEMA {}", identifier(schema))).await?;
        }
    }
    let columns: Vec<_> =
        seed.declared.iter().map(|(name, type_)| format!("{} {}", identifier(name), column_type(type_))).collect();
    Ok(transaction.batch_execute(&format!("CREATE TABLE {} ({})", quoted_name(seed), columns.join(", "))).await?)
}

async fn copy(seed: &TableSeed, transaction: &Transaction<'_>) -> Result<()> {
    let name = quoted_name(seed);
    let origin = &seed.origin;
    let all = transaction.prepare(&format!("SELECT * FROM {name}")).await?;
    let columns = seed.rows.columns.iter().map(|wanted| column(all.columns(), wanted));
    let columns = columns.collect::<Result<Vec<_>>>().context(origin.clone())?;
    let mut data = String::new();
    for record in &seed.rows.rows {
        for (index, column) in columns.iter().enumerate() {
            let value = cell(record.values.get(index).and_then(Option::as_deref), column);
            data += &value.with_context(|| format!("{origin}: line {}: column {:?}", record.line, column.name()))?;
            data.push(if index + 1 == columns.len() { '\n' } else { '\t' });
        }
    }
    let names: Vec<_> = columns.iter().map(|column| identifier(column.name())).collect();
    let statement = format!("COPY {name} ({}) FROM STDIN", names.join(", "));
    let mut sink = Box::pin(transaction.copy_in(&statement).await.context(origin.clone())?);
    sink.send(Cursor::new(data.into_bytes())).await.map_err(|error| place(seed, error))?;
    sink.as_mut().finish().await.map(drop).map_err(|error| place(seed, error))
}

/// Turns the server's `COPY users, line 3, column id: "x"` into a place in the user's file.
fn place(seed: &TableSeed, error: tokio_postgres::Error) -> anyhow::Error {
    let placed = error.as_db_error().and_then(|error| {
        let place = error.where_()?.split_once(", line ")?.1.split(':').next()?;
        let (number, column) = place.split_once(',').unwrap_or((place, ""));
        let record = seed.rows.rows.get(number.parse::<usize>().ok()?.checked_sub(1)?)?;
        Some(anyhow!("line {}:{column}: {}", record.line, error.message()))
    });
    placed.unwrap_or_else(|| error.into()).context(seed.origin.clone())
}

/// It is never the DataSet's own text.
fn column_type(declared: &str) -> String {
    text::declared_field("", declared, true)
        .map_or_else(|| "text".into(), |field| SqlType::for_field(&field).to_string())
}

fn column<'a>(all: &'a [tokio_postgres::Column], name: &str) -> Result<&'a tokio_postgres::Column> {
    let names = || all.iter().map(tokio_postgres::Column::name);
    let found = datakit_spec::names::find(sql::stored_name(name), &Vec::from_iter(names()))?.map(|index| &all[index]);
    found.ok_or_else(|| UnknownColumn { name: name.into(), known: names().map(String::from).collect() }.into())
}

/// That of a `numeric` of up to 38 digits, from its type modifier.
fn scale(modifier: i32) -> Option<i8> {
    let packed = modifier.checked_sub(4).filter(|packed| (1..=38).contains(&(packed >> 16)))?;
    i8::try_from(packed & 0x7ff).ok()
}

/// A value in the text format of COPY. An empty one is null, unless its column holds text.
fn cell(value: Option<&str>, column: &tokio_postgres::Column) -> Result<String> {
    let type_ = column.type_();
    let is_text = [Type::TEXT, Type::VARCHAR, Type::BPCHAR].contains(type_);
    let Some(value) = value.map(|it| if is_text { it } else { it.trim() }).filter(|it| is_text || !it.is_empty())
    else {
        return Ok(r"\N".into());
    };
    if [Type::INT2, Type::INT4, Type::INT8].contains(type_)
        && let Some(whole) = Decimal::parse(value).and_then(|number| number.scaled(0))
    {
        return Ok(whole.to_string());
    }
    // PostgreSQL would round it without a word.
    if *type_ == Type::NUMERIC
        && let Some(scale) = scale(column.type_modifier())
        && Decimal::parse(value).is_some_and(|number| number.scaled(scale).is_none())
    {
        bail!("{value:?} does not fit, with {scale} digits after the decimal point; round it, or widen the column");
    }
    let starts_with_a_year = value.as_bytes().get(..4).is_some_and(|year| year.iter().all(u8::is_ascii_digit));
    // PostgreSQL would read 01/02/2026 by its own settings, without a word.
    if [Type::DATE, Type::TIMESTAMP, Type::TIMESTAMPTZ].contains(type_) && !starts_with_a_year {
        bail!("{value:?} does not start with its year; write it like 2026-01-31 or 2026-01-31T09:00:00Z");
    }
    Ok(value.replace('\\', r"\\").replace('\n', r"\n").replace('\r', r"\r").replace('\t', r"\t"))
}
