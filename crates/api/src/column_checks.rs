//! Which checks a DataSet and its columns have, and how their values are compared.

use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_spec::{
    Decimal,
    scalar::{self, Parser},
};
use serde_json::Value;

use super::{
    Column, DataSetSpec,
    checks::{Check, Literal},
    digest,
};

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
        match scalar::type_name(&self.type_).as_str() {
            "integer" | "bigint" | "float" | "double" | "decimal" | "number" | "date" | "time" | "timestamp" => {
                Some(Comparison::Ordered)
            }
            "string" | "boolean" | "uuid" | "binary" | "inet" | "mac" => Some(Comparison::Text),
            _ => None,
        }
    }

    /// `literal` in the form that [`Comparison`] describes. The error says what to write instead.
    pub fn comparable(&self, literal: &Literal) -> Result<String, String> {
        let (given, type_) = (literal.to_string(), scalar::type_name(&self.type_));
        match (type_.as_str(), literal.0.as_ref()) {
            (_, Value::Null | Value::Array(_) | Value::Object(_)) => return Err("give one value".into()),
            ("string", Value::String(_)) => return Ok(given),
            ("string", _) => return Err(format!("YAML reads this as {given}, and not as text; put it in quotes")),
            ("integer" | "bigint" | "float" | "double" | "decimal" | "number", _) => {
                return Decimal::parse(&given).map(|_| given.clone()).ok_or(format!("{given:?} is not a number"));
            }
            _ => {}
        }
        fn read<T>(parser: Parser<T>, text: &str, spell: impl Fn(T) -> String) -> Result<String, String> {
            (parser.parse)(text).map(spell).ok_or(format!("the value is not {}", parser.expected))
        }
        match (type_.as_str(), given.trim()) {
            ("binary", _) => read(scalar::BYTES, &given, |bytes| BASE64_STANDARD.encode(bytes)),
            (_, "") => Err(format!("{given:?} is not a value of the type {type_}")),
            ("boolean", text) => read(scalar::BOOLEAN, text, |it| it.to_string()),
            ("date", text) => read(scalar::DATE, text, |days| days.to_string()),
            ("time", text) => read(scalar::TIME, text, |microseconds| microseconds.to_string()),
            ("timestamp", text) => read(scalar::INSTANT, text, |microseconds| microseconds.to_string()),
            ("uuid", text) => read(scalar::UUID, text, |it| it.to_string()),
            ("inet" | "mac", text) => Ok(text.into()),
            _ => Err(format!("{given:?} is not a value of the type {type_}")),
        }
    }

    /// Those that are set on it.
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
