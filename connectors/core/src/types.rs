//! DataKit's type names, and the Arrow types that they stand for.

use arrow_schema::{
    DataType::{self, *},
    Field,
    extension::{EXTENSION_TYPE_METADATA_KEY, EXTENSION_TYPE_NAME_KEY},
};

/// On a string column that holds the canonical text of a type which Arrow lacks: that type's name.
pub const HOLDS: &str = "datakit:type";
/// The type that a column had in PostgreSQL, as `format_type` spells it.
pub const POSTGRES_TYPE: &str = "datakit:postgres_type";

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

/// The Arrow type of `decimal(10,2)` and the like.
pub fn declared_decimal(declared: &str) -> Option<DataType> {
    let parameters = declared.split_once('(')?.1.split_once(')')?.0;
    let (precision, scale) = parameters.split_once(',').unwrap_or((parameters, "0"));
    let (precision, scale): (u8, i8) = (precision.trim().parse().ok()?, scale.trim().parse().ok()?);
    ((1..=38).contains(&precision) && (0..=precision as i8).contains(&scale)).then_some(Decimal128(precision, scale))
}

/// The type that a column has in the database that it was read from, as that spells it.
pub fn in_database(field: &Field) -> Option<&str> {
    field.metadata().get(POSTGRES_TYPE).map(String::as_str)
}

/// Whether that database fills its values with spaces.
pub fn is_padded(field: &Field) -> bool {
    matches!(in_database(field).and_then(|type_| type_.split('(').next()), Some("character" | "bpchar"))
}

/// That of a time which a sync adds to a row.
pub fn instant() -> DataType {
    Timestamp(arrow_schema::TimeUnit::Microsecond, Some("UTC".into()))
}
