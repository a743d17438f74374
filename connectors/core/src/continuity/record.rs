//! What a saved position is valid for. It is stored beside the position, as JSON.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::{StoredTable, history::History};

const FORMAT: u32 = 1;

/// Of one table of a source, and of each output that it goes to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// As [`SourceTable`](crate::SourceTable) gives it.
    pub server: String,
    /// Likewise.
    pub table: String,
    /// By where each is.
    pub outputs: BTreeMap<String, Output>,
    /// How many rows have been sent since the table was last read whole, if that is known.
    pub rows: Option<u64>,
    /// An output has kept rows from before that read, which the source knows nothing of.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_older_rows: bool,
    /// Set until a new copy has been committed, so that neither a crash nor a second change can cancel it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owed: Option<Owed>,
}

/// Why a table is to be copied again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owed {
    /// The user has asked for it, whatever is lost.
    Reload,
    /// The user has dropped the cursors.
    Reset,
    /// A run has begun to, for this reason.
    Copy(String),
}

/// What is written to one output, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Output {
    /// What the write mode keeps.
    pub keeps: Keeps,
    /// Of its files or messages.
    pub format: String,
    /// It is sent change records, and not rows.
    pub is_of_changes: bool,
    /// The columns that rows are matched by.
    pub key: Vec<String>,
    /// By the name that is written.
    pub columns: BTreeMap<String, Column>,
    /// Differs once other rows may pass. Empty where all do.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub filter: String,
    /// What its destination keeps of the rows that are deleted or replaced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<History>,
    /// None where the destination cannot tell.
    pub stored: Option<StoredTable>,
}

/// What the user has chosen that an output keeps, of rows that the source no longer has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Keeps {
    /// It is a copy.
    #[default]
    Nothing,
    /// The last version of each.
    Rows,
    /// Every version that it was sent.
    History,
}

/// A column that is written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// For people too.
    #[serde(rename = "type")]
    pub type_: String,
    /// What it is made from.
    pub origin: String,
    /// It holds hashes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_masked: bool,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    record: T,
}

impl Record {
    /// From what [`encode`](Self::encode) gave.
    pub fn decode(text: &str) -> Result<Record> {
        let stored = serde_json::from_str::<Versioned<Record>>(text).ok().filter(|it| it.format == FORMAT);
        let damaged = "the record of its cursor is damaged, or from a later release; to drop it, run: kubectl dk reset";
        Ok(stored.context(damaged)?.record)
    }

    /// As it is stored.
    pub fn encode(&self) -> Result<String> {
        Ok(serde_json::to_string(&Versioned { format: FORMAT, record: self })?)
    }

    /// Columns that no longer come stay on record for as long as an output has them.
    pub fn keep_columns_of(&mut self, earlier: &Record) {
        for (name, output) in &mut self.outputs {
            for (column, made) in earlier.outputs.get(name).into_iter().flat_map(|it| &it.columns) {
                output.columns.entry(column.clone()).or_insert_with(|| made.clone());
            }
        }
    }
}

impl StoredTable {
    /// What the table has lost since it was as `earlier` says.
    pub fn loss_since(&self, earlier: &StoredTable) -> Option<Loss> {
        let lost_column = earlier.columns.iter().find(|(name, was)| self.columns.get(*name) != Some(was));
        if !earlier.id.is_empty() && self.id != earlier.id {
            Some(Loss::Table)
        } else if self.parts < earlier.parts {
            Some(if self.parts == 0 { Loss::AllRows } else { Loss::SomeRows })
        } else {
            lost_column.map(|(name, _)| Loss::Column(name.clone()))
        }
    }
}

/// Damage to a table at a destination.
#[derive(Debug, PartialEq)]
pub enum Loss {
    /// It is gone, or another one.
    Table,
    /// It is empty.
    AllRows,
    /// Some of its files are gone.
    SomeRows,
    /// This column is gone, or another one.
    Column(String),
}

impl std::fmt::Display for Loss {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Loss::Table => out.write_str("has been dropped, or made anew"),
            Loss::AllRows => out.write_str("has been emptied"),
            Loss::SomeRows => out.write_str("has lost some of what was written to it"),
            Loss::Column(name) => write!(out, "has lost the column {name:?}"),
        }
    }
}
