//! A table's columns at one time, and how their cells in the log become values.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{cells::Storage, json};
use crate::{
    catalog::{Column, Table},
    connection::Connection,
    input::MALFORMED,
    sql::{self, Token, identifier},
    types::{self, Kind},
    values::Value,
};

/// It is stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub columns: Vec<Column>,
    /// For each column, those of its ENUM or SET. None for one that is not known.
    labels: Vec<Vec<Option<String>>>,
}

impl Layout {
    pub fn of(table: &Table) -> Layout {
        let labels = |column: &Column| {
            let texts = sql::tokens(&column.type_)
                .into_iter()
                .filter_map(|it| if let Token::Text(text) = it { Some(text) } else { None });
            // The catalog has a question mark for each character that takes four bytes.
            texts.map(|label| (!label.contains('?')).then_some(label)).collect()
        };
        Layout { columns: table.columns.clone(), labels: table.columns.iter().map(labels).collect() }
    }

    /// Finds the labels that are in doubt among the table's rows.
    pub async fn learn_labels(&mut self, connection: &mut Connection, table: &Table) -> Result<()> {
        for (column, labels) in
            self.columns.iter().zip(&mut self.labels).filter(|(it, labels)| it.may_select && labels.contains(&None))
        {
            let name = identifier(&column.name);
            let query = format!(
                "SELECT DISTINCT CAST({name} + 0 AS UNSIGNED) AS number, {name} AS label FROM {}",
                table.source
            );
            for found in connection.records(&query).await? {
                let (number, label) = (found.number("number"), found.text("label"));
                let known = match types::name(&column.type_) {
                    "enum" => Vec::from_iter((number as usize).checked_sub(1).map(|index| (index, label))),
                    _ => (0..64).filter(|bit| number >> bit & 1 == 1).zip(label.split(',')).collect(),
                };
                for (index, label) in known {
                    *labels.get_mut(index).context(MALFORMED)? = Some(label.into());
                }
            }
        }
        Ok(())
    }

    pub fn reader(&self, place: usize) -> CellReader {
        let column = &self.columns[place];
        let form = match (column.kind(), column.charset.as_deref()) {
            _ if !self.labels[place].is_empty() => Form::Labels(self.labels[place].clone()),
            (Some(Kind::Json), _) => Form::Json,
            (Some(Kind::Binary | Kind::Uuid), _) => Form::Binary,
            (Some(Kind::Inet), _) => Form::Inet,
            (Some(Kind::Text), Some("latin1")) => Form::Latin1,
            (Some(Kind::Text), Some(charset)) if !charset.starts_with("utf8") && charset != "ascii" => {
                Form::Foreign(charset.into())
            }
            _ => Form::Plain,
        };
        CellReader { place, is_unsigned: types::is_unsigned(&column.type_), form }
    }
}

enum Form {
    Plain,
    Labels(Vec<Option<String>>),
    Json,
    Binary,
    Inet,
    /// It is Windows-1252.
    Latin1,
    /// Only the server knows how it reads this character set.
    Foreign(String),
}

pub struct CellReader {
    /// Among the table's columns.
    pub place: usize,
    is_unsigned: bool,
    form: Form,
}

impl CellReader {
    /// If it has one, its values stay bytes.
    pub fn foreign_charset(&self) -> Option<&str> {
        if let Form::Foreign(charset) = &self.form { Some(charset) } else { None }
    }

    #[inline]
    pub fn value<'a>(&'a self, storage: Storage, cell: &'a [u8], scratch: &'a mut Vec<u8>) -> Result<Value<'a>> {
        scratch.clear();
        match (&self.form, storage) {
            (Form::Labels(labels), _) => {
                let number = crate::input::Input(cell).unsigned(cell.len())?;
                let label = |index: usize| {
                    labels
                        .get(index)
                        .and_then(Option::as_deref)
                        .context("it has a label that the catalog does not show")
                };
                if let Storage::Enum(_) = storage {
                    // Zero is what the server keeps for a value that it did not know.
                    return Ok(Value::Bytes((number as usize).checked_sub(1).map_or(Ok(""), label)?.as_bytes()));
                }
                for bit in (0..64).filter(|bit| number >> bit & 1 == 1) {
                    scratch.extend((!scratch.is_empty()).then_some(b',').into_iter().chain(label(bit)?.bytes()));
                }
            }
            (Form::Json, _) => json::write(cell, scratch)?,
            (Form::Binary | Form::Inet, Storage::Padded(length)) => {
                scratch.extend(cell.iter().copied().chain(std::iter::repeat(0)).take(length));
                if let Form::Inet = self.form {
                    let four = <[u8; 4]>::try_from(&scratch[..]).map(|it| Ipv4Addr::from(it).to_string());
                    *scratch =
                        four.or(<[u8; 16]>::try_from(&scratch[..]).map(|it| Ipv6Addr::from(it).to_string()))?.into();
                }
            }
            (Form::Latin1, _) if !cell.is_ascii() => {
                scratch.extend(encoding_rs::WINDOWS_1252.decode_without_bom_handling(cell).0.bytes())
            }
            _ => return storage.value(cell, self.is_unsigned, scratch),
        }
        Ok(Value::Bytes(scratch))
    }
}
