//! Makes one table hold exactly its seed rows, in one transaction.

use std::io::Cursor;

use anyhow::{Context, Result, anyhow, bail, ensure};
use datakit_connector::text::Decimal;
use datakit_connector_postgres::{column_type, identifier};
use futures::SinkExt;
use tokio_postgres::{Client, Transaction, types::Type};

use super::rows::Rows;
use crate::{
    api::{Column, limits::brief_list},
    cli::oci::sha256,
    manifest::suggestion,
};

/// The lock keeps two seeds from creating the same table at once.
const PREPARE: &str = "SET LOCAL TIME ZONE 'UTC';
    SELECT pg_advisory_xact_lock(hashtext('_dp_seed_meta'));
    CREATE TABLE IF NOT EXISTS _dp_seed_meta (table_name text NOT NULL, profile text NOT NULL,
        checksum text NOT NULL, seeded_at timestamp DEFAULT now(), PRIMARY KEY (table_name, profile))";

pub struct Table<'a> {
    /// With the Store's schema, if the DataSet names none.
    pub name: String,
    pub columns: &'a [Column],
    pub profile: &'a str,
    pub rows: Rows,
}

impl Table<'_> {
    /// Returns whether anything was written.
    pub async fn load(&self, client: &mut Client, search_path: &str, force: bool) -> Result<bool> {
        let (name, checksum, transaction) = (self.quoted_name(), self.checksum()?, client.transaction().await?);
        transaction.batch_execute(&[search_path, PREPARE].concat()).await?;
        let existed: bool =
            transaction.query_one("SELECT to_regclass($1::text) IS NOT NULL", &[&name]).await?.try_get(0)?;
        let known =
            transaction.query("SELECT checksum FROM _dp_seed_meta WHERE table_name = $1", &[&self.name]).await?;
        if !existed {
            self.create(&transaction).await?;
        } else if !force {
            let has_rows = !transaction.query(&format!("SELECT 1 FROM {name} LIMIT 1"), &[]).await?.is_empty();
            let is_same = known.iter().any(|row| row.try_get(0).is_ok_and(|stored: &str| stored == checksum));
            if is_same && has_rows != self.rows.records.is_empty() {
                return Ok(false);
            }
            ensure!(
                !(has_rows && known.is_empty()),
                "{} has rows that no seed put there; replace them with --force",
                self.name
            );
        }
        // TRUNCATE refuses a table that a foreign key refers to, even where no row does.
        transaction.batch_execute(&format!("DELETE FROM {name}")).await?;
        if !self.rows.records.is_empty() {
            self.copy(&transaction).await?;
        }
        transaction.execute("DELETE FROM _dp_seed_meta WHERE table_name = $1", &[&self.name]).await?;
        let record = "INSERT INTO _dp_seed_meta (table_name, profile, checksum) VALUES ($1, $2, $3)";
        transaction.execute(record, &[&self.name, &self.profile, &checksum]).await?;
        transaction.commit().await?;
        Ok(true)
    }

    fn quoted_name(&self) -> String {
        self.name.splitn(2, '.').map(identifier).collect::<Vec<_>>().join(".")
    }

    fn checksum(&self) -> Result<String> {
        let values: Vec<_> = self.rows.records.iter().map(|record| &record.values).collect();
        Ok(sha256(&serde_json::to_vec(&(self.profile, &self.rows.columns, values))?))
    }

    async fn create(&self, transaction: &Transaction<'_>) -> Result<()> {
        ensure!(!self.columns.is_empty(), "there is no table {}; create it, or declare spec.schema", self.name);
        if let Some((schema, _)) = self.name.split_once('.') {
            // IF NOT EXISTS would still ask for the right to create one.
            if transaction.query("SELECT 1 FROM pg_namespace WHERE nspname = $1", &[&schema]).await?.is_empty() {
                transaction.batch_execute(&format!("CREATE SCHEMA {}", identifier(schema))).await?;
            }
        }
        let columns: Vec<_> =
            self.columns.iter().map(|it| format!("{} {}", identifier(&it.name), column_type(&it.type_))).collect();
        Ok(transaction.batch_execute(&format!("CREATE TABLE {} ({})", self.quoted_name(), columns.join(", "))).await?)
    }

    async fn copy(&self, transaction: &Transaction<'_>) -> Result<()> {
        let (name, origin) = (self.quoted_name(), &self.rows.origin);
        let all = transaction.prepare(&format!("SELECT * FROM {name}")).await?;
        let columns = self.rows.columns.iter().map(|wanted| column(all.columns(), wanted));
        let columns = columns.collect::<Result<Vec<_>>>().context(origin.clone())?;
        let mut data = String::new();
        for record in &self.rows.records {
            for (index, column) in columns.iter().enumerate() {
                let value = cell(record.values.get(index).and_then(Option::as_deref), column);
                data +=
                    &value.with_context(|| format!("{origin}: line {}: column {:?}", record.line, column.name()))?;
                data.push(if index + 1 == columns.len() { '\n' } else { '\t' });
            }
        }
        let names: Vec<_> = columns.iter().map(|column| identifier(column.name())).collect();
        let statement = format!("COPY {name} ({}) FROM STDIN", names.join(", "));
        let mut sink = Box::pin(transaction.copy_in(&statement).await.context(origin.clone())?);
        sink.send(Cursor::new(data.into_bytes())).await.map_err(|error| self.place(error))?;
        sink.as_mut().finish().await.map(drop).map_err(|error| self.place(error))
    }

    /// Turns the server's `COPY users, line 3, column id: "x"` into a place in the user's file.
    fn place(&self, error: tokio_postgres::Error) -> anyhow::Error {
        let placed = error.as_db_error().and_then(|error| {
            let place = error.where_()?.split_once(", line ")?.1.split(':').next()?;
            let (number, column) = place.split_once(',').unwrap_or((place, ""));
            let record = self.rows.records.get(number.parse::<usize>().ok()?.checked_sub(1)?)?;
            Some(anyhow!("line {}:{column}: {}", record.line, error.message()))
        });
        placed.unwrap_or_else(|| error.into()).context(self.rows.origin.clone())
    }
}

fn column<'a>(all: &'a [tokio_postgres::Column], name: &str) -> Result<&'a tokio_postgres::Column> {
    let names = || all.iter().map(tokio_postgres::Column::name);
    let found = datakit_connector::names::find(name, &Vec::from_iter(names()))?.map(|index| &all[index]);
    found.with_context(|| {
        format!("the table has no column {name:?}, only {}{}", brief_list(names()), suggestion(name, names()))
    })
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
