//! What the rows of a DataSet must satisfy, and what is said when they do not.

use std::fmt;

use arrow_array::{StringArray, cast::AsArray, types::Int64Type};
use arrow_schema::DataType;
use datakit_connector::{
    text::{self, Decimal},
    types,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Column, DataSetSpec, digest, is_default, schema};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Checks {
    /// The fewest rows that a run may write.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_rows: Option<u64>,
    /// How many fewer rows than the last success a run may write, such as `50%`.
    #[schemars(regex(pattern = r"^[0-9]{1,3}(\.[0-9]{1,4})?%$"))]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_shrink: Option<String>,
    /// Whether a check that is not met fails the run (the default), or is only reported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_failure: Option<OnFailure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    Fail,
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

/// How the values of a declared type are compared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    /// As numbers. Dates count days, and times and timestamps count microseconds.
    Ordered,
    /// By their canonical text, for equality alone.
    Text,
}

impl Column {
    /// None for a type that has several spellings of one value, such as JSON.
    pub fn comparison(&self) -> Option<Comparison> {
        match types::canonical(&self.type_).as_str() {
            "integer" | "bigint" | "float" | "double" | "decimal" | "number" | "date" | "time" | "timestamp" => {
                Some(Comparison::Ordered)
            }
            "string" | "boolean" | "uuid" | "binary" | "inet" | "mac" => Some(Comparison::Text),
            _ => None,
        }
    }

    /// `literal` in the form that [`Comparison`] describes. The error says what to write instead.
    pub fn comparable(&self, literal: &Literal) -> Result<String, String> {
        let (given, type_) = (literal.to_string(), types::canonical(&self.type_));
        match (type_.as_str(), literal.0.as_ref()) {
            (_, Value::Null | Value::Array(_) | Value::Object(_)) => return Err("give one value".into()),
            ("string", Value::String(_)) => return Ok(given),
            ("string", _) => return Err(format!("YAML reads this as {given}, and not as text; put it in quotes")),
            ("integer" | "bigint" | "float" | "double" | "decimal" | "number", _) => {
                return Decimal::parse(&given).map(|_| given.clone()).ok_or(format!("{given:?} is not a number"));
            }
            _ => {}
        }
        let wrong = || format!("{given:?} is not a value of the type {type_}");
        let field = text::declared_field(&self.name, &type_, true).ok_or_else(wrong)?;
        let parsed = text::parse(&field, &StringArray::from(vec![given.as_str()]));
        let value = parsed.map_err(|error| error.problem.split(';').next().unwrap_or_default().to_string())?;
        let comparable = match self.comparison() {
            Some(Comparison::Ordered) => arrow_cast::cast(&value, &DataType::Int64)
                .ok()
                .and_then(|count| Some(count.as_primitive::<Int64Type>().iter().next()??.to_string())),
            _ => text::of_cell(&field, &value, 0).ok().flatten(),
        };
        comparable.ok_or_else(wrong)
    }

    pub fn checks(&self) -> impl Iterator<Item = Check> + use<> {
        let set = [
            (Check::Required, self.required),
            (Check::Unique, self.unique),
            (Check::Values, self.values.is_some()),
            (Check::Min, self.min.is_some()),
            (Check::Max, self.max.is_some()),
        ];
        set.into_iter().filter_map(|(check, is_set)| is_set.then_some(check))
    }
}

impl DataSetSpec {
    /// Each check that is set, with its column if it has one.
    pub fn all_checks(&self) -> impl Iterator<Item = (Check, Option<&Column>)> {
        let of_columns = self.schema.iter().flat_map(|column| column.checks().map(move |check| (check, Some(column))));
        let counts = self.checks.iter().flat_map(|checks| {
            [
                checks.min_rows.map(|_| (Check::MinRows, None)),
                checks.max_shrink.as_ref().map(|_| (Check::MaxShrink, None)),
            ]
        });
        of_columns.chain(counts.flatten())
    }

    /// Changes when the checks do. None if there are none.
    pub fn checks_digest(&self) -> Option<String> {
        let checked = self.schema.iter().filter(|column| column.checks().next().is_some());
        self.all_checks().next().map(|_| digest(&(Vec::from_iter(checked), &self.checks)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Check {
    #[default]
    Required,
    Unique,
    Values,
    Min,
    Max,
    MinRows,
    MaxShrink,
}

impl Check {
    pub fn name(self) -> &'static str {
        ["required", "unique", "values", "min", "max", "minRows", "maxShrink"][self as usize]
    }
}

/// A check that a run's rows did not meet.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CheckFailure {
    /// Which check.
    pub check: Check,
    /// The table, if the DataSet has several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<String>,
    /// The column that has the check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    /// How many rows broke it. For minRows and maxShrink, how many the run had.
    pub rows: u64,
    /// For minRows and maxShrink, the fewest rows that would have passed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub least: Option<u64>,
    /// The keys of a few of the rows, with pii values masked.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keys: Vec<String>,
}

impl CheckFailure {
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
