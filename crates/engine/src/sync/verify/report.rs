//! What `verify` says of one table.

use datakit_api::is_default;
use serde::{Deserialize, Serialize};

/// How many keys are shown of each kind of difference.
const KEYS_SHOWN: usize = 5;

/// One table of an output, against its source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct TableComparison {
    /// The output.
    pub dataset: String,
    /// Its name at the destination.
    pub table: String,
    /// What it comes to.
    pub result: Verdict,
    /// The rows that were read of the source.
    pub source_rows: u64,
    /// This Transform's rows in the output, with earlier versions and change records.
    pub output_rows: u64,
    /// Rows that only the source has.
    pub missing: u64,
    /// Rows that only the output has, or that it has once too often.
    pub extra: u64,
    /// Rows that have the same key, and other values.
    pub different: u64,
    /// Rows that only the output has, and that it is meant to keep.
    pub kept: u64,
    /// Rows that were not judged, as the source was changing them.
    pub changing: u64,
    /// A few of each kind, with `pii` values masked.
    pub keys: DifferingKeys,
    /// The output has no such table.
    #[serde(skip_serializing_if = "is_default")]
    pub missing_table: bool,
    /// The columns that it lacks.
    #[serde(skip_serializing_if = "is_default")]
    pub missing_columns: Vec<String>,
    /// To copy it again would drop rows that an output is meant to keep, and that the source cannot give back.
    #[serde(skip_serializing_if = "is_default")]
    pub reload_drops_rows: bool,
    /// Why the rows were not all compared.
    #[serde(skip_serializing_if = "is_default")]
    pub error: Option<String>,
    /// What else the user should know.
    pub notes: Vec<String>,
}

/// Whether an output's table is a true copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// It is.
    Equal,
    /// It is not, or its files are damaged.
    Different,
    /// One end could not be read.
    Failed,
    /// One end is of a kind that cannot be compared.
    #[default]
    Unverifiable,
}

/// Keys such as `id = 7`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DifferingKeys {
    /// Of missing rows.
    pub missing: Vec<String>,
    /// Of extra rows.
    pub extra: Vec<String>,
    /// Of different rows.
    pub different: Vec<String>,
}

/// What is wrong with the rows of one key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Difference {
    pub missing: u64,
    pub extra: u64,
    pub different: u64,
}

impl TableComparison {
    /// Each piece of text in it that comes from a Store.
    pub fn texts(&mut self) -> impl Iterator<Item = &mut String> {
        let DifferingKeys { missing, extra, different } = &mut self.keys;
        [missing, extra, different, &mut self.notes].into_iter().flatten().chain(&mut self.error)
    }

    pub(super) fn has_differing_rows(&self) -> bool {
        self.missing + self.extra + self.different > 0
    }

    /// `key` is empty for a table that has none.
    pub(super) fn add(&mut self, difference: Difference, key: &str) {
        for (rows, total, keys) in [
            (difference.missing, &mut self.missing, &mut self.keys.missing),
            (difference.extra, &mut self.extra, &mut self.keys.extra),
            (difference.different, &mut self.different, &mut self.keys.different),
        ] {
            *total += rows;
            if rows > 0 && keys.len() < KEYS_SHOWN && !key.is_empty() && !keys.iter().any(|known| known == key) {
                keys.push(key.into());
                keys.sort();
            }
        }
    }

    pub(super) fn forget_rows(&mut self) {
        self.missing = 0;
        self.extra = 0;
        self.different = 0;
        self.keys = DifferingKeys::default();
    }
}
