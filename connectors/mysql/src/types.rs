//! The server's column types, and what each arrives as.

use arrow_schema::{DataType, Field, TimeUnit};
use datakit_connector::types;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Boolean,
    Int16,
    Int32,
    Int64,
    UInt64,
    Float32,
    Float64,
    Decimal(u8, i8),
    /// It has more digits than Arrow's.
    LongDecimal,
    Text,
    Json,
    Binary,
    Date,
    DateTime,
    Timestamp,
    /// From -838 to 838 hours.
    Time,
    Uuid,
    Inet,
}

/// The first word of a column's type.
pub fn name(column_type: &str) -> &str {
    column_type.split(['(', ' ']).next().unwrap_or_default()
}

pub fn is_unsigned(column_type: &str) -> bool {
    column_type.contains(" unsigned")
}

impl Kind {
    /// None for a type of a later server.
    pub fn of(column_type: &str) -> Option<Kind> {
        Some(match (name(column_type), is_unsigned(column_type)) {
            // TINYINT(1) may hold 2, so it is no boolean.
            ("tinyint" | "year", _) | ("smallint", false) => Kind::Int16,
            ("smallint" | "mediumint", _) | ("int", false) => Kind::Int32,
            ("int", _) | ("bigint", false) => Kind::Int64,
            ("bigint", _) => Kind::UInt64,
            ("bit", _) if column_type == "bit(1)" => Kind::Boolean,
            ("bit", _) if column_type == "bit(64)" => Kind::UInt64,
            ("bit", _) => Kind::Int64,
            ("float", _) => Kind::Float32,
            ("double", _) => Kind::Float64,
            ("decimal", _) => match types::declared_decimal(column_type) {
                Some(DataType::Decimal128(precision, scale)) => Kind::Decimal(precision, scale),
                _ => Kind::LongDecimal,
            },
            ("char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" | "enum" | "set", _) => Kind::Text,
            ("json", _) => Kind::Json,
            ("binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" | "vector", _) => Kind::Binary,
            ("geometry" | "geomcollection" | "geometrycollection", _) => Kind::Binary,
            ("point" | "linestring" | "polygon" | "multipoint" | "multilinestring" | "multipolygon", _) => Kind::Binary,
            ("date", _) => Kind::Date,
            ("datetime", _) => Kind::DateTime,
            ("timestamp", _) => Kind::Timestamp,
            ("time", _) => Kind::Time,
            ("uuid", _) => Kind::Uuid,
            ("inet4" | "inet6", _) => Kind::Inet,
            _ => return None,
        })
    }

    pub fn is_dated(self) -> bool {
        matches!(self, Kind::Date | Kind::DateTime | Kind::Timestamp)
    }

    /// A nullable one.
    pub fn field(self, column: &str) -> Field {
        let type_ = match self {
            Kind::Boolean => DataType::Boolean,
            Kind::Int16 => DataType::Int16,
            Kind::Int32 => DataType::Int32,
            Kind::Int64 => DataType::Int64,
            Kind::UInt64 => DataType::UInt64,
            Kind::Float32 => DataType::Float32,
            Kind::Float64 => DataType::Float64,
            Kind::Decimal(precision, scale) => DataType::Decimal128(precision, scale),
            Kind::Text => DataType::Utf8,
            Kind::Binary => DataType::Binary,
            Kind::Date => DataType::Date32,
            Kind::DateTime => DataType::Timestamp(TimeUnit::Microsecond, None),
            Kind::Timestamp => types::instant(),
            Kind::LongDecimal => return types::named_field(column, "decimal"),
            Kind::Json => return types::named_field(column, "json"),
            Kind::Time => return types::named_field(column, "interval"),
            Kind::Uuid => return types::named_field(column, "uuid"),
            Kind::Inet => return types::named_field(column, "inet"),
        };
        Field::new(column, type_, true)
    }
}
