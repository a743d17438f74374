//! What well-known plugins do that the protocol does not say, by the name that they give or their Connector's type.

/// They log a batch that they could not write, and answer that the write succeeded.
const HIDE_FAILED_WRITES: [&str; 12] = [
    "bigquery",
    "clickhouse",
    "duckdb",
    "elasticsearch",
    "gremlin",
    "meilisearch",
    "mongodb",
    "mssql",
    "mysql",
    "neo4j",
    "snowflake",
    "sqlite",
];

/// Whether the plugin of this name reports success after a write has failed.
pub fn hides_failed_writes(name: &str) -> bool {
    HIDE_FAILED_WRITES.contains(&name)
}

/// Whether its users pay for each byte of a table that is read back.
pub fn bills_reads(name: &str) -> bool {
    name == "bigquery"
}

/// Whether the plugin of this name cannot delete stale rows.
pub fn lacks_stale_delete(name: &str) -> bool {
    matches!(name, "bigquery" | "firehose")
}

/// Each `Init` leaves an object in the bucket. Its files are complete once `Write` has answered.
pub fn leaves_test_objects(name: &str) -> bool {
    name == "gcs"
}

/// Whether the destination plugin of this name fills in the `{{VARIABLES}}` of a path.
pub fn fills_in_paths(name: &str) -> bool {
    matches!(name, "s3" | "gcs" | "file")
}
