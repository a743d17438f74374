//! How DataSets, sources and destinations name tables.

use wildmatch::WildMatch;
use xxhash_rust::xxh3::xxh3_64;

/// Whether it may stand for several.
pub fn is_glob(table: &str) -> bool {
    table.contains(['*', '?'])
}

/// Without its schema.
pub fn unqualified(table: &str) -> &str {
    table.split_once('.').map_or(table, |(_, name)| name)
}

/// The schema that it names, unless that is a glob.
pub fn schema_of(table: &str) -> Option<&str> {
    table.split_once('.').map(|(schema, _)| schema).filter(|schema| !is_glob(schema))
}

/// Without the name of its database, if it starts with that.
pub fn within<'t>(database: &str, table: &'t str) -> &'t str {
    table.strip_prefix(database).and_then(|rest| rest.strip_prefix('.')).unwrap_or(table)
}

/// Those of one database's `tables` that a DataSet means by `pattern`. It cannot mean another database's.
pub fn matching_in_database<'t>(database: &str, pattern: &str, tables: &[&'t str]) -> Vec<&'t str> {
    let patterns = [pattern, within(database, pattern)].map(WildMatch::new);
    tables.iter().copied().filter(|table| patterns.iter().any(|pattern| pattern.matches(table))).collect()
}

/// How the name of the replication slot of the source name `owner` starts. It is stored.
pub fn slot_prefix(owner: &str) -> String {
    let readable = owner.replace(|it: char| !it.is_ascii_lowercase() && !it.is_ascii_digit(), "_");
    format!("dk_{}_{:016x}_", &readable[..readable.len().min(24)], xxh3_64(owner.as_bytes()))
}

/// The names of one Store's tables.
#[derive(Clone, Copy)]
pub struct Naming {
    /// As a [`Descriptor`](crate::Descriptor) has it.
    pub default_schema: Option<&'static str>,
}

impl Naming {
    /// What a DataSet calls the table that a source lists as `table`.
    pub fn qualified(self, table: &str) -> String {
        self.default_schema.filter(|_| !table.contains('.')).map_or(table.into(), |schema| format!("{schema}.{table}"))
    }

    /// What a destination is to call `table`. One that has schemas is told the schema apart.
    pub fn at_destination(self, table: &str) -> &str {
        if self.default_schema.is_some() { unqualified(table) } else { table }
    }

    /// Those of a source's `tables` that a DataSet means by `pattern`. `schema` is the Store's setting.
    pub fn matching<'t>(self, schema: Option<&str>, pattern: &str, tables: &[&'t str]) -> Vec<&'t str> {
        let matching = |pattern: &str| {
            let is_qualified = self.default_schema.is_some() && pattern.contains('.');
            let pattern = WildMatch::new(pattern);
            let matches = |table: &&str| match is_qualified {
                true => pattern.matches(&self.qualified(table)),
                false => pattern.matches(table),
            };
            Vec::from_iter(tables.iter().copied().filter(matches))
        };
        match (self.default_schema, schema) {
            (Some(_), Some(schema)) if !pattern.contains('.') => matching(&format!("{schema}.{pattern}")),
            (Some(_), _) => matching(pattern),
            // A plugin may leave out a qualifier that the DataSet has.
            (None, _) => match matching(pattern) {
                found if found.is_empty() && !is_glob(pattern) => matching(unqualified(pattern)),
                found => found,
            },
        }
    }
}
