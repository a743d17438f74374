//! Users' text, made safe to put into a statement.

pub use postgres_protocol::escape::escape_literal as literal;
use xxhash_rust::xxh3::xxh3_64;

/// The name that PostgreSQL would keep of `name`.
pub fn stored_name(name: &str) -> &str {
    datakit_spec::postgres::POSTGRES.stored_name(name)
}

/// Quoted, and cut to the length that the server keeps.
pub fn identifier(name: &str) -> String {
    postgres_protocol::escape::escape_identifier(stored_name(name))
}

/// With no schema, the search path decides.
pub fn table(schema: Option<&str>, name: &str) -> String {
    schema.map_or_else(|| identifier(name), |schema| format!("{}.{}", identifier(schema), identifier(name)))
}

pub fn list<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    joined(items, ", ")
}

/// A list of names, quoted.
pub fn identifiers<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    list(names.into_iter().map(|name| identifier(name.as_ref())))
}

pub fn joined<T: AsRef<str>>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.as_ref().to_string()).collect::<Vec<_>>().join(separator)
}

/// Waits until no other run writes the table, and keeps them waiting until this transaction ends.
pub fn lock_against_other_runs(table: &str) -> String {
    format!("SELECT pg_advisory_xact_lock({})", xxh3_64(table.as_bytes()) >> 1)
}

/// Whether a table is one of the engine's own, such as `dk_state_team_copy_0123456789abcdef`.
pub fn is_own_table(name: &str) -> bool {
    let ends_in_hash =
        name.rsplit_once('_').is_some_and(|(_, it)| it.len() == 16 && u64::from_str_radix(it, 16).is_ok());
    ends_in_hash
        && ["dk_state_", "dk_shards_", "dk_parts_", "dk_keys_", "dk_rows_", "dk_runs_"]
            .iter()
            .any(|start| name.starts_with(start))
}

/// The named columns of `alias`, as a list.
pub fn qualified<'a>(alias: &str, names: impl IntoIterator<Item = &'a String>) -> String {
    list(names.into_iter().map(|name| format!("{alias}.{}", identifier(name))))
}

/// The named columns of `alias`, as one value.
pub fn row<'a>(alias: &str, names: impl IntoIterator<Item = &'a String>) -> String {
    format!("ROW({})", qualified(alias, names))
}

/// A table of the query's rows, which lasts until the transaction ends.
pub fn create_temporary(table: &str, query: &str) -> String {
    format!("CREATE TEMPORARY TABLE {table} ON COMMIT DROP AS {query}")
}

/// Enough statistics to plan a join by, for a tenth of the usual work.
pub fn analyze_roughly(table: &str) -> String {
    format!("SET LOCAL default_statistics_target = 10; ANALYZE {table}")
}
