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
    pub fn new(field: &Field, applies_changes: bool) -> Incoming {
        let wanted = SqlType::for_field(field);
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
