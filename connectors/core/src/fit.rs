//! Which Arrow types satisfy a declared type without loss.

use arrow_schema::{
    DataType::{self, *},
    Field, TimeUnit,
};
use datakit_spec::scalar::type_name;

use crate::{
    convert::Conversion,
    text,
    types::{POSTGRES_TYPE, declared_decimal, name},
};

/// Whether a column can be of a declared type.
#[derive(Debug, PartialEq)]
pub enum Fit {
    /// It can, by this conversion.
    Lossless(Conversion),
    /// Some values would change.
    Lossy,
    /// The declared type is not one of ours.
    UnknownName,
}

/// How `field` comes to be of the `declared` type.
pub fn fit(field: &Field, declared: &str) -> Fit {
    let wanted = type_name(declared);
    let (found, type_) = (name(field), field.data_type());
    let cast = |to: DataType| Fit::Lossless(if *type_ == to { Conversion::Keep } else { Conversion::Cast(to) });
    let (digits, is_whole) = digits(type_).unwrap_or((u8::MAX, false));
    let (wanted, is_from_postgres) = (wanted.as_str(), field.metadata().contains_key(POSTGRES_TYPE));
    match (wanted, found) {
        ("decimal", "decimal") if *type_ == Utf8 => {
            Fit::Lossless(declared_decimal(declared).map_or(Conversion::Keep, Conversion::Parse))
        }
        _ if wanted == found => Fit::Lossless(Conversion::Keep),
        ("any", _)
        | ("number", "integer" | "float" | "decimal")
        | ("decimal", "integer")
        | ("json", "array" | "object")
        | ("array" | "object", "json")
        | ("string", "inet" | "mac") => Fit::Lossless(Conversion::Keep),
        ("integer" | "bigint", _) if *type_ == Int64 || (is_whole && digits <= 18) => cast(Int64),
        ("double", "float") => cast(Float64),
        // A double gives back any number of 15 digits.
        ("float" | "double", _) if digits <= 15 => cast(Float64),
        ("timestamp", "date") => cast(Timestamp(TimeUnit::Microsecond, None)),
        ("string", "uuid") if *type_ == FixedSizeBinary(16) => Fit::Lossless(Conversion::Text),
        ("string", _) if *type_ == Utf8 || (is_from_postgres && found != "binary") => Fit::Lossless(Conversion::Text),
        ("string", "uuid" | "json" | "boolean" | "integer" | "float" | "decimal" | "timestamp" | "date" | "time") => {
            cast(Utf8)
        }
        (
            "boolean" | "integer" | "bigint" | "float" | "double" | "decimal" | "number" | "string" | "binary"
            | "timestamp" | "date" | "time" | "interval" | "array" | "object" | "uuid" | "json" | "inet" | "mac",
            _,
        ) => Fit::Lossy,
        _ => Fit::UnknownName,
    }
}

/// For a plugin's column that does not [`fit`]. Plugins send as text what their SDK has no exact type for.
pub fn read_from_text(field: &Field, declared: &str) -> Option<Conversion> {
    let is_sent_as_text = ["decimal", "number", "float", "double", "time", "interval"].contains(&&*type_name(declared));
    let typed = text::declared_field("", declared, false).filter(|_| is_sent_as_text && name(field) == "string")?;
    Some(Conversion::Read(Box::new(typed)))
}

/// The most decimal digits that a value of an exact numeric type has, and whether it is a whole number.
fn digits(type_: &DataType) -> Option<(u8, bool)> {
    match type_ {
        Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32 => Some((10, true)),
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) | Decimal256(digits, scale) => {
            (*scale >= 0).then_some((*digits, *scale == 0))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::named_field;

    fn field(type_: DataType) -> Field {
        Field::new("c", type_, true)
    }

    #[test]
    fn widening_is_allowed_and_narrowing_is_not() {
        let cast = |to| Fit::Lossless(Conversion::Cast(to));
        let cases = [
            (Int16, "integer", Fit::Lossless(Conversion::Keep)),
            (Int32, "BIGINT", cast(Int64)),
            (Int32, "float", cast(Float64)),
            (Decimal128(10, 2), "float", cast(Float64)),
            (Decimal128(18, 0), "integer", cast(Int64)),
            (Int64, "varchar(20)", cast(Utf8)),
            (Int64, "float", Fit::Lossy),
            (UInt64, "bigint", Fit::Lossy),
            (Float64, "integer", Fit::Lossy),
            (Decimal128(10, 2), "integer", Fit::Lossy),
            (Decimal128(20, 2), "float", Fit::Lossy),
            (Utf8, "integer", Fit::Lossy),
            (Binary, "string", Fit::Lossy),
            (Timestamp(TimeUnit::Second, None), "date", Fit::Lossy),
            (Utf8, "geography", Fit::UnknownName),
        ];
        for (type_, declared, expected) in cases {
            assert_eq!(fit(&field(type_.clone()), declared), expected, "{type_} as {declared}");
        }
    }

    #[test]
    fn text_satisfies_the_type_that_it_holds() {
        for held in ["decimal", "interval", "inet", "mac", "time", "array"] {
            assert_eq!(fit(&named_field("c", held), held), Fit::Lossless(Conversion::Keep));
            assert_eq!(fit(&named_field("c", held), "integer"), Fit::Lossy);
        }
        let parsed = Fit::Lossless(Conversion::Parse(Decimal128(10, 2)));
        assert_eq!(fit(&named_field("c", "decimal"), "NUMERIC(10, 2)"), parsed);
    }
}
