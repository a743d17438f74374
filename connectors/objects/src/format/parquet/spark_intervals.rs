//! Spark writes an interval as a bare number of months or microseconds. Only its schema, in the footer, says so.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use arrow_array::{
    Array, ArrayRef,
    cast::AsArray,
    types::{DurationMicrosecondType, Int32Type, Int64Type, IntervalYearMonthType},
};
use arrow_schema::{
    DataType::{Duration, Int32, Int64, Interval},
    Field,
    IntervalUnit::YearMonth,
    TimeUnit::Microsecond,
};
use datakit_connector::plain;
use serde_json::Value;

use super::leaves;

pub const SCHEMA_KEY: &str = "org.apache.spark.sql.parquet.row.metadata";

/// For each column that has an interval in it: Spark's names for the types of its leaves.
pub struct SparkIntervals(HashMap<String, Vec<String>>);

impl SparkIntervals {
    pub fn new(schema: Option<&str>) -> SparkIntervals {
        let schema = schema.filter(|text| text.contains("\"interval "));
        let schema: Value = schema.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let columns = schema["fields"].as_array().into_iter().flatten();
        let columns = columns.filter_map(|it| Some((it["name"].as_str()?.to_owned(), leaf_types(&it["type"]))));
        SparkIntervals(columns.filter(|(_, types)| types.iter().any(|name| name.starts_with("interval "))).collect())
    }

    /// A plain field, with its intervals as such.
    pub fn field(&self, field: &Field) -> Field {
        self.typed(field).map_or_else(|| field.clone(), |typed| plain::field(&typed))
    }

    /// A plain column in the type that [`field`](Self::field) gives.
    pub fn column(&self, field: &Field, values: ArrayRef) -> Result<ArrayRef> {
        let Some(typed) = self.typed(field) else { return Ok(values) };
        let values = leaves::map_values(&values, &typed, &mut |values, to| {
            let typed: ArrayRef = match (values.data_type(), to.data_type()) {
                (Int32, Interval(_)) => {
                    Arc::new(values.as_primitive::<Int32Type>().reinterpret_cast::<IntervalYearMonthType>())
                }
                (Int64, Duration(_)) => {
                    Arc::new(values.as_primitive::<Int64Type>().reinterpret_cast::<DurationMicrosecondType>())
                }
                _ => values.clone(),
            };
            Ok(typed)
        })?;
        Ok(plain::column(&typed, &values)?.1)
    }

    fn typed(&self, field: &Field) -> Option<Field> {
        let mut names = self.0.get(field.name())?.iter();
        Some(leaves::map_field(field, &mut |leaf| {
            let unit = names.next().and_then(|name| name.strip_prefix("interval ")?.split(' ').next());
            let type_ = match (leaf.data_type(), unit) {
                (Int32, Some("year" | "month")) => Interval(YearMonth),
                (Int64, Some("day" | "hour" | "minute" | "second")) => Duration(Microsecond),
                (other, _) => other.clone(),
            };
            leaf.clone().with_data_type(type_)
        }))
    }
}

fn leaf_types(type_: &Value) -> Vec<String> {
    match type_.as_str().or(type_["type"].as_str()).unwrap_or_default() {
        "struct" => type_["fields"].as_array().into_iter().flatten().flat_map(|it| leaf_types(&it["type"])).collect(),
        "array" => leaf_types(&type_["elementType"]),
        "map" => [leaf_types(&type_["keyType"]), leaf_types(&type_["valueType"])].concat(),
        "udt" => leaf_types(&type_["sqlType"]),
        "variant" => vec!["binary".into(); 2],
        name => vec![name.into()],
    }
}
