//! What the rows of a DataSet must satisfy, and what is said when they do not.

use std::fmt;

use datakit_spec::Decimal;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

use super::{is_default, schema};

/// The checks of a DataSet that are about no one column.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Checks {
    /// The fewest rows that a run may write.
    pub min_rows: Option<u64>,
    /// How many fewer rows than the last success a run may write, such as `50%`.
    #[schemars(regex(pattern = r"^[0-9]{1,3}(\.[0-9]{1,4})?%$"))]
    pub max_shrink: Option<String>,
    /// Whether a check that is not met fails the run (the default), or is only reported.
    pub on_failure: Option<OnFailure>,
}

/// What a check that is not met does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    /// The run fails, and writes nothing.
    Fail,
    /// The rows land, and the failure is reported.
    Warn,
}

impl Checks {
    /// `maxShrink`, in millionths.
    pub fn allowed_shrink(&self) -> Option<u64> {
        let millionths = Decimal::parse(self.max_shrink.as_ref()?.strip_suffix('%')?)?.scaled(4)?;
        u64::try_from(millionths).ok().filter(|it| *it <= 1_000_000)
    }
}

/// A value of a column, as a manifest gives it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Literal(#[schemars(schema_with = "schema::any_value")] pub Box<Value>);

impl fmt::Display for Literal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.0.as_ref() {
            Value::String(text) => out.write_str(text),
            other => other.fmt(out),
        }
    }
}

/// A kind of check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Check {
    /// No value is null.
    #[default]
    Required,
    /// No value comes twice.
    Unique,
    /// Each value is one of a list.
    Values,
    /// No value is below a bound.
    Min,
    /// No value is above a bound.
    Max,
    /// The run has enough rows.
    MinRows,
    /// The run has not too many fewer rows than the last success.
    MaxShrink,
}

impl Check {
    /// The field that sets it.
    pub fn name(self) -> &'static str {
        ["required", "unique", "values", "min", "max", "minRows", "maxShrink"][self as usize]
    }
}

/// A check that a run's rows did not meet.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CheckFailure {
    /// Which check.
    pub check: Check,
    /// The table, if the DataSet has several.
    pub table: Option<String>,
    /// The column that has the check.
    pub column: Option<String>,
    /// How many rows broke it. For minRows and maxShrink, how many the run had.
    pub rows: u64,
    /// For minRows and maxShrink, the fewest rows that would have passed.
    pub least: Option<u64>,
    /// The keys of a few of the rows, with pii values masked.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keys: Vec<String>,
}

impl CheckFailure {
    /// How many of the rows that broke it are named.
    pub const MAX_KEYS: usize = 3;
}

impl fmt::Display for CheckFailure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (name, plural) = (self.check.name(), if self.rows == 1 { "" } else { "s" });
        let Some(column) = &self.column else {
            let least = self.least.unwrap_or_default();
            return write!(out, "{name}: the run has {} row{plural}, and needs at least {least}", self.rows);
        };
        write!(out, "{name} on column {column:?}")?;
        self.table.iter().try_for_each(|table| write!(out, " of table {table:?}"))?;
        write!(out, " is broken by {} row{plural}", self.rows)?;
        let more = if self.rows > self.keys.len() as u64 { "; ..." } else { "" };
        if self.keys.is_empty() { Ok(()) } else { write!(out, " ({}{more})", self.keys.join("; ")) }
    }
}
