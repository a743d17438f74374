//! Where the keys of each Transform's rows are kept, for a table that has no column to say whose a row is.

use xxhash_rust::xxh3::xxh3_64;

use crate::sql;

pub const CANNOT_CREATE: &str = "cannot create the table that records which of its rows are this Transform's; grant \
    CREATE on the schema, add the columns _cq_source_name text and _cq_sync_time timestamptz, or set \
    cloudquery.writeMode to overwrite";

/// Quoted and qualified. At most one of them exists.
pub struct KeyTables {
    /// With a row for each key.
    pub rows: String,
    /// With arrays of keys.
    pub packs: String,
}

impl KeyTables {
    pub fn beside(schema: &str, table: &str) -> KeyTables {
        let name = sql::stored_name(table);
        let ending = format!("{}_{:016x}", &name[..name.floor_char_boundary(32)], xxh3_64(name.as_bytes()));
        let [rows, packs] = ["dk_rows", "dk_keys"].map(|start| sql::table(Some(schema), &format!("{start}_{ending}")));
        KeyTables { rows, packs }
    }
}
