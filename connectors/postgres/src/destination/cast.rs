//! Staged values, in the types that their columns have. PostgreSQL's casts round and cut without a word, so any that
//! could is checked first.

use anyhow::{Result, anyhow};
use datakit_connector::Error;

use super::{incoming::Incoming, load::Load};
use crate::{
    catalog::Column,
    connection::Connection,
    server_error,
    sql::{self, identifier, literal},
    types::{TIME, TIMESTAMP, TIMESTAMPTZ},
};

pub struct Cast {
    pub name: String,
    /// Over the stage's columns.
    pub expression: String,
    pub is_needed: bool,
    /// True for a value that the cast would change.
    loses: Option<String>,
    types: String,
}

impl Cast {
    pub fn new(incoming: &Incoming, column: &Column) -> Cast {
        let (staged, wanted, type_, declared) =
            (identifier(&incoming.name), &incoming.wanted, &column.type_, &column.declared);
        let value = if incoming.wire == *wanted { staged.clone() } else { format!("{staged}::{wanted}") };
        let is_float = matches!(wanted.name.as_str(), "real" | "double precision");
        let expression = match type_.name.as_str() {
            _ if incoming.wire.to_string() == *declared => staged.clone(),
            _ if type_.is_text() => format!("{staged}::{declared}"),
            "json" | "jsonb" if wanted.is_array && !type_.is_array => format!("to_jsonb({value})::{declared}"),
            // The direct cast keeps only 15 digits.
            "numeric" if is_float => format!("{value}::{}::{declared}", wanted.like("text")),
            _ => format!("{value}::{declared}"),
        };
        let differs = |a: &str, b: &str| Some(format!("{a} IS DISTINCT FROM {b}"));
        let loses = match type_.name.as_str() {
            "money" if incoming.wire.is_number() => {
                differs(&format!("{expression}::{}", type_.like("numeric")), &staged)
            }
            name if name.starts_with("interval") && wanted == type_ && !type_.is_array => {
                Some(format!("{staged} ~ '[.]\\d{{7}}'"))
            }
            _ if wanted.fits_in(type_) => None,
            "json" | "jsonb" if wanted.name.starts_with("json") || wanted.is_array => None,
            "character" if !type_.is_array => {
                differs(&format!("{expression}::text"), &format!("rtrim({staged}::text)"))
            }
            _ if type_.is_text() => differs(&format!("{expression}::text"), &format!("{staged}::text")),
            _ if wanted.is_text() => loses_in_parsing(&staged, &expression, column),
            "real" | "double precision" if !is_float => {
                differs(&format!("{expression}::{}::{}", type_.like("text"), type_.like("numeric")), &value)
            }
            _ if wanted.is_number() => differs(&format!("{expression}::{wanted}"), &value),
            _ => differs(&format!("{expression}::{wanted}::text"), &format!("{value}::text")),
        };
        let types = format!("it arrives as {wanted}, and the table's column is {declared}");
        Cast { name: incoming.name.clone(), is_needed: expression != staged, expression, loses, types }
    }

    pub fn needs_check(&self) -> bool {
        self.loses.is_some()
    }

    pub async fn check(&self, connection: &Connection, load: &Load) -> Result<()> {
        let Some(loses) = &self.loses else { return Ok(()) };
        match connection.value(&format!("SELECT {} FROM {} WHERE {loses} LIMIT 1", row_name(load), load.stage)).await? {
            Some(key) => Err(self.refusal(key, "the value would be rounded, cut or misread")),
            None => Ok(()),
        }
    }

    /// After a statement has failed on some value: the error for this column, if the value is in it.
    pub async fn find_failure(&self, connection: &Connection, load: &Load) -> Result<Option<anyhow::Error>> {
        let (key, stage, expression) = (row_name(load), &load.stage, &self.expression);
        let loses = self.loses.as_deref().unwrap_or("true");
        let search = format!(
            "DECLARE _dk_row record; BEGIN
               FOR _dk_row IN SELECT ctid AS place, {key} AS key FROM {stage} LOOP
                 PERFORM {expression}, {loses} FROM {stage} WHERE ctid = _dk_row.place;
               END LOOP;
             EXCEPTION WHEN data_exception OR integrity_constraint_violation THEN
               RAISE EXCEPTION USING MESSAGE = _dk_row.key, ERRCODE = 'DK001';
             END"
        );
        let Err(error) = connection.run(&format!("DO {}", literal(&search))).await else { return Ok(None) };
        match server_error::find(&error).map(|it| (it.code().code(), it.message())) {
            Some(("DK001", key)) => Ok(Some(self.refusal(key.into(), "the value does not fit"))),
            Some(("42846" | "42883", _)) => Ok(Some(self.refusal(String::new(), "the one cannot be made the other"))),
            _ => Err(error),
        }
    }

    fn refusal(&self, key: String, problem: &str) -> anyhow::Error {
        let fix = "change the column's type; or, to have a full sync drop a table that a sync made, set cloudquery.migrateMode to forced";
        value_error(&self.name, key, format!("{problem}: {}; {fix}", self.types))
    }
}

pub fn is_needed(casts: &[Cast], column: &str) -> bool {
    casts.iter().any(|cast| cast.is_needed && cast.name == column)
}

fn loses_in_parsing(staged: &str, expression: &str, column: &Column) -> Option<String> {
    let type_ = &column.type_;
    // Any other order of day and month would be a guess.
    let is_not_iso = format!("{staged} !~* '^\\s*(\\d{{4,}}[-/]\\d|-?infinity)' OR {staged} ~ '[.]\\d{{6}}0*[1-9]'");
    Some(match type_.name.as_str() {
        _ if type_.is_array => return None,
        "date" | TIMESTAMP | TIMESTAMPTZ => {
            format!("{is_not_iso} OR {expression}::timestamptz <> {staged}::timestamptz")
        }
        TIME => format!("{expression} <> {staged}::time"),
        "real" | "double precision" => format!("{expression}::text::numeric <> {staged}::numeric"),
        "money" => return None,
        _ if type_.is_number() => format!("{staged} ~ '^\\s*0\\d' OR {expression} <> {staged}::numeric"),
        "bit" | "bit varying" => format!("{expression}::text <> {staged}"),
        name if name.starts_with("interval") => format!("{expression} <> {staged}::interval"),
        _ => return None,
    })
}

/// An expression over the stage, such as `id = 7`. It is empty for a table with no key.
pub fn row_name(load: &Load) -> String {
    let parts = load.columns.iter().filter(|column| column.names_row);
    let parts =
        parts.map(|it| format!("{} || left({}::text, 200)", literal(&format!("{} = ", it.name)), identifier(&it.name)));
    format!("concat_ws(', ', {})", sql::list(parts.chain(["NULL".into()])))
}

pub fn value_error(column: &str, key: String, problem: String) -> anyhow::Error {
    anyhow!(Error::Value { column: column.into(), key: Some(key).filter(|key| !key.is_empty()), problem })
}
