use std::collections::BTreeMap;

use datakit_sql::Expression;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{Checks, JsonMap, Literal, Watch, is_default, limits, schema, status::DataSetStatus};

/// A data contract: a table, prefix or topic in a Store.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "datakit.infoblox.dev", version = "v1alpha1", kind = "DataSet", status = "DataSetStatus", namespaced)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    schema::rule("has(self.table) || has(self.prefix) || has(self.topic)", "", "set one of table, prefix and topic"),
]))]
pub struct DataSetSpec {
    /// The Store that the data lives in.
    #[schemars(length(min = 1, max = 253))]
    pub store: String,
    /// A table, such as `public.users`. An input's table may be a glob.
    #[schemars(length(min = 1))]
    pub table: Option<String>,
    /// A prefix in an object store, such as `data/users/`.
    pub prefix: Option<String>,
    /// A topic in a streaming store.
    #[schemars(length(min = 1))]
    pub topic: Option<String>,
    /// The file or message format, such as parquet, json, csv, avro, delta or iceberg.
    pub format: Option<String>,
    /// For an input in a database: a read-only statement in its own dialect. `table` names the result.
    #[schemars(length(min = 1))]
    pub query: Option<String>,
    /// The columns that tell one row from another, in the place of the source's key. A sync checks that they do.
    #[serde(default, skip_serializing_if = "is_default")]
    pub primary_key: Vec<String>,
    /// A condition in SQL. A sync copies only the rows for which it holds.
    #[serde(rename = "where")]
    #[schemars(length(min = 1))]
    pub filter: Option<String>,
    /// Columns that a sync leaves out, as `COLUMN` or `TABLE.COLUMN`. Either may be a glob.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exclude: Vec<String>,
    /// What an output in PostgreSQL, Delta or Iceberg keeps of the rows that the source deletes or changes.
    pub history: Option<History>,
    /// The columns that an output's files are partitioned by, in `key=value` folders. Iceberg also takes `day(at)`, `bucket(16, id)` and the like.
    #[serde(default, skip_serializing_if = "is_default")]
    pub partition_by: Vec<String>,
    /// How sensitive the data is.
    pub classification: Option<Classification>,
    /// The columns. A cloudquery output that declares them gets these and no others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub schema: Vec<Column>,
    /// Checks on the number of rows that a sync writes, and what any failed check does.
    pub checks: Option<Box<Checks>>,
    /// A schema kept elsewhere. Stored, with no effect.
    pub schema_ref: Option<String>,
    /// How long the data is kept.
    pub retention: Option<Retention>,
    /// How old the data may be before the condition Fresh turns False, such as `24h`.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub freshness: Option<String>,
    /// Advance the revision when the data changes, whoever changes it. The Store must be of a built-in type.
    pub watch: Option<Box<Watch>>,
    /// The column by which an incremental sync finds the new rows of a PostgreSQL table.
    pub cursor: Option<Box<Cursor>>,
    /// For an input of a scheduled sync: each run copies and replaces only the range of time that its slot stands for.
    pub window: Option<Box<Window>>,
    /// For local development. The cluster ignores it.
    pub dev: Option<Box<Dev>>,
    /// What this is, for people.
    pub description: Option<String>,
    /// Who to ask about it.
    pub owner: Option<String>,
}

/// How sensitive data is, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Classification {
    /// Anyone may see it.
    Public,
    /// For the organisation only.
    Internal,
    /// For those who need it. It needs a retention.
    Confidential,
    /// The most sensitive. It needs a retention.
    Restricted,
}

impl Classification {
    /// As a manifest spells it.
    pub fn name(self) -> &'static str {
        ["public", "internal", "confidential", "restricted"][self as usize]
    }
}

/// One column of a DataSet, and its checks.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Column {
    /// The column's name.
    #[schemars(length(min = 1))]
    pub name: String,
    /// Its type, such as integer, string, timestamp, boolean or float.
    #[serde(rename = "type")]
    #[schemars(length(min = 1))]
    pub type_: String,
    /// It holds personal data.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pii: bool,
    /// Where it comes from, as `<dataset>.<field>`.
    #[schemars(regex(pattern = r"^[^.]+\..+$"))]
    pub from: Option<String>,
    /// SQL that makes it from the source's columns, such as `CAST(placed_at AS date)`.
    #[schemars(length(min = 1))]
    pub expr: Option<String>,
    /// What a sync writes in the place of each value.
    pub mask: Option<Mask>,
    /// A check: no value is null.
    #[serde(default, skip_serializing_if = "is_default")]
    pub required: bool,
    /// A check: no two rows of a run have the same value.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unique: bool,
    /// A check: every value is one of these.
    #[schemars(length(min = 1, max = limits::VALUES))]
    pub values: Option<Vec<Literal>>,
    /// A check: no value is below this number, date or time.
    pub min: Option<Literal>,
    /// A check: no value is above this number, date or time.
    pub max: Option<Literal>,
}

/// What an output keeps of the past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum History {
    /// A deleted row stays, with the time in `_dk_deleted_at`.
    SoftDelete,
    /// A row for each version, from `_dk_valid_from` until `_dk_valid_to`.
    Scd2,
}

/// How a value is hidden.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mask {
    /// HMAC-SHA-256 of its text, in hexadecimal, under the Transform's `cloudquery.hashKey`.
    Hash,
}

impl DataSetSpec {
    /// Whether `exclude` takes this column out of every one of its tables.
    pub fn excludes(&self, column: &str) -> bool {
        let table = self.table.as_deref().unwrap_or("*");
        self.exclude.iter().any(|pattern| datakit_spec::names::is_excluded(pattern, table, column))
    }
}

impl Column {
    /// The columns of the DataSet `input` that it is made from.
    pub fn sources_in(&self, input: &str) -> Vec<String> {
        match self.expr.as_deref().map(Expression::parse) {
            None => vec![self.name_in(input).into()],
            Some(parsed) => parsed.iter().flat_map(Expression::columns).map(String::from).collect(),
        }
    }

    /// What it is called in the DataSet `input`.
    pub fn name_in(&self, input: &str) -> &str {
        self.origin().filter(|(dataset, _)| *dataset == input).map_or(&self.name, |(_, field)| field)
    }

    /// The DataSet and the field that `from` names.
    pub fn origin(&self) -> Option<(&str, &str)> {
        self.from.as_deref()?.split_once('.')
    }
}

/// How an incremental sync finds new rows.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cursor {
    /// A timestamp, a date or a whole number that rises as rows are written.
    #[schemars(length(min = 1))]
    pub column: String,
    /// For a time: how far behind the saved value a new row may be, such as `5m`.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub lookback: Option<String>,
}

/// The range of time that one run of a scheduled sync copies: from the slot before it up to its own.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Window {
    /// The timestamp or date that puts a row in a range.
    #[schemars(length(min = 1))]
    pub column: String,
    /// How much earlier the range starts, for rows that come late, such as `2d`.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub lookback: Option<String>,
}

/// How long data is kept.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Retention {
    /// The number of days.
    #[schemars(range(min = 1, max = 1000000))]
    pub days: u32,
    /// Each sync deletes the versions of a Delta or Iceberg table and the appended files that are older. Without it, nothing is deleted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub enforce: bool,
}

/// Settings for local development.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Dev {
    /// Sample rows for `kubectl dk seed`.
    pub seed: Option<Seed>,
}

/// Sample rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Seed {
    /// Those of the default profile.
    #[serde(flatten)]
    pub rows: SeedRows,
    /// Other sets of rows, by name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub profiles: BTreeMap<String, SeedRows>,
}

/// One set of sample rows.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SeedRows {
    /// Rows written in place.
    #[schemars(schema_with = "schema::free_form_rows")]
    #[serde(default, skip_serializing_if = "is_default")]
    pub inline: Vec<JsonMap>,
    /// A CSV or JSON file, relative to the package's root.
    pub file: Option<String>,
}
