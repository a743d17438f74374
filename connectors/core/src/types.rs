//! DataKit's type names, and which Arrow types satisfy them without loss.

use arrow_schema::{
    DataType::{self, *},
    Field, TimeUnit,
    extension::{EXTENSION_TYPE_METADATA_KEY, EXTENSION_TYPE_NAME_KEY},
};

use crate::{convert::Conversion, text};

/// On a string column that holds the canonical text of a type which Arrow lacks: that type's name.
pub const HOLDS: &str = "datakit:type";
/// The type that a column had in PostgreSQL, as `format_type` spells it.
pub const POSTGRES_TYPE: &str = "datakit:postgres_type";

#[derive(Debug, PartialEq)]
pub enum Fit {
    Lossless(Conversion),
    Lossy,
    UnknownName,
}

/// The name under which a column satisfies a contract as it is.
pub fn name(field: &Field) -> &'static str {
    let extension = field.extension_type_name().map(|name| name.trim_start_matches("arrow."));
    let named = ["uuid", "json", "inet", "mac"].into_iter().find(|name| extension == Some(name));
    let holds = field.metadata().get(HOLDS).filter(|_| *field.data_type() == Utf8);
    let held = || {
        ["decimal", "interval", "time", "inet", "mac", "array"]
            .into_iter()
            .find(|name| holds.is_some_and(|it| it == name))
    };
    named.or_else(held).unwrap_or_else(|| storage_name(field.data_type()))
}

/// A nullable column of the type that [`name`] calls `type_`, for `uuid`, `json` and those that are held as text.
pub fn named_field(column: &str, type_: &str) -> Field {
    let field = |storage| Field::new(column, storage, true);
    match type_ {
        "uuid" => field(FixedSizeBinary(16)).with_metadata([(EXTENSION_TYPE_NAME_KEY, "arrow.uuid")]),
        "json" => {
            field(Utf8).with_metadata([(EXTENSION_TYPE_NAME_KEY, "arrow.json"), (EXTENSION_TYPE_METADATA_KEY, "")])
        }
        "string" => field(Utf8),
        held => field(Utf8).with_metadata([(HOLDS, held)]),
    }
}

/// `field` with the type of `typed`. It keeps its name, its nullability, and what its metadata says of keys.
pub fn retyped(field: &Field, typed: &Field) -> Field {
    let mut changed = field.clone().with_data_type(typed.data_type().clone());
    for key in [EXTENSION_TYPE_NAME_KEY, EXTENSION_TYPE_METADATA_KEY, HOLDS, POSTGRES_TYPE] {
        match typed.metadata().get(key) {
            Some(value) => changed.metadata_mut().insert(key, value),
            None => changed.metadata_mut().remove(key),
        };
    }
    changed
}

fn storage_name(type_: &DataType) -> &'static str {
    match type_ {
        Boolean => "boolean",
        Int8 | Int16 | Int32 | Int64 | UInt8 | UInt16 | UInt32 | UInt64 => "integer",
        Float16 | Float32 | Float64 => "float",
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => "decimal",
        Utf8 | LargeUtf8 | Utf8View => "string",
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "binary",
        Timestamp(..) => "timestamp",
        Date32 | Date64 => "date",
        Time32(_) | Time64(_) => "time",
        Duration(_) | Interval(_) => "interval",
        List(_) | LargeList(_) | FixedSizeList(..) | ListView(_) | LargeListView(_) => "array",
        Struct(_) | Map(..) => "object",
        Dictionary(_, values) => storage_name(values),
        RunEndEncoded(_, values) => storage_name(values.data_type()),
        Null | Union(..) => "any",
    }
}

/// The one spelling of a declared type, without its parameters.
pub fn canonical(declared: &str) -> String {
    let declared = declared.to_lowercase();
    let name = match declared.split('(').next().unwrap_or_default().trim() {
        _ if declared.trim_end().ends_with("[]") => "array",
        "int" => "integer",
        "long" | "int64" => "bigint",
        "float64" | "double precision" => "double",
        "numeric" => "decimal",
        "text" | "varchar" => "string",
        "bool" => "boolean",
        "datetime" | "timestamptz" => "timestamp",
        "bytes" | "bytea" => "binary",
        "jsonb" => "json",
        "list" => "array",
        "struct" | "map" => "object",
        "duration" => "interval",
        other => other,
    };
    name.into()
}

/// The Arrow type of `decimal(10,2)` and the like.
pub fn declared_decimal(declared: &str) -> Option<DataType> {
    let parameters = declared.split_once('(')?.1.split_once(')')?.0;
    let (precision, scale) = parameters.split_once(',').unwrap_or((parameters, "0"));
    let (precision, scale): (u8, i8) = (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
    ((1..=38).contains(&precision) && (0..=precision as i8).contains(&scale)).then_some(Decimal128(precision, scale))
}

/// How `field` comes to be of the `declared` type.
pub fn fit(field: &Field, declared: &str) -> Fit {
    let wanted = canonical(declared);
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
    let is_sent_as_text = ["decimal", "number", "float", "double", "time", "interval"].contains(&&*canonical(declared));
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
