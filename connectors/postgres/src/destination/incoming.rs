//! A column of the rows that arrive.

use arrow_schema::Field;
use datakit_connector::table::{self, SOURCE_NAME, SYNC_TIME};

use super::encode;
use crate::{sql, types::SqlType};

#[derive(Clone)]
pub struct Incoming {
    /// As PostgreSQL keeps it.
    pub name: String,
    /// The type that a new column would have.
    pub wanted: SqlType,
    pub wire: SqlType,
    pub is_required: bool,
    pub is_key: bool,
    pub names_row: bool,
}

impl Incoming {
    /// `version` is that of the server.
    pub fn new(field: &Field, applies_changes: bool, version: u32) -> Incoming {
        let wanted = known_to(version, SqlType::for_field(field));
        Incoming {
            name: sql::stored_name(field.name()).into(),
            wire: encode::wire_type(field, &wanted),
            wanted,
            is_required: !field.is_nullable() || (applies_changes && field.metadata().contains_key(table::REQUIRED)),
            is_key: table::is_key(field),
            names_row: table::identifies_row(field),
        }
    }

    pub fn is_stamp(&self) -> bool {
        [SYNC_TIME, SOURCE_NAME].contains(&self.name.as_str())
    }
}

/// For a type that came with a later server, one that keeps its values.
fn known_to(version: u32, type_: SqlType) -> SqlType {
    match (type_.name.as_str(), type_.modifiers.as_slice()) {
        (name, _) if version < 14 && name.ends_with("multirange") => type_.like("text"),
        ("numeric", [precision, scale]) if version < 15 && !(0..=*precision).contains(scale) => type_.like("numeric"),
        _ => type_,
    }
}
