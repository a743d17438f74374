use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{JsonMap, is_default, limits, schema};

/// The settings of a sync.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SyncOptions {
    /// How rows are written. Defaults to overwrite-delete-stale for tables and for the files of a built-in connector,
    /// and otherwise to append.
    pub write_mode: Option<WriteMode>,
    /// Whether a destination may drop a table that it cannot otherwise change (forced) or not (safe, the default).
    pub migrate_mode: Option<MigrateMode>,
    /// What an output does when its columns change: follow (the default), keep those that no longer come, or fail.
    pub on_schema_change: Option<OnSchemaChange>,
    /// Whether an output with a schema gets only the declared columns (the default), or all of them.
    pub columns: Option<Columns>,
    /// The key for `mask: hash`, as `${NAME}`. That is a variable of `spec.env`, which should come from a Secret.
    pub hash_key: Option<String>,
    /// Globs of source tables to leave out. One that an input names is still copied.
    #[serde(default, skip_serializing_if = "is_default")]
    pub skip_tables: Vec<String>,
    /// Leave out the views that a glob matches. One that is named is still copied.
    #[serde(default, skip_serializing_if = "is_default")]
    pub skip_views: bool,
    /// Leave out the child tables of a matched table. Defaults to true.
    pub skip_dependent_tables: Option<bool>,
    /// The `concurrency` of each source plugin, and the most connections that a built-in database source reads with.
    #[schemars(range(min = 1))]
    pub concurrency: Option<i64>,
    /// The first plugin's loopback port; the others follow it. Defaults to 7777.
    #[schemars(range(min = 1024, max = 65535))]
    pub grpc_port: Option<i64>,
    /// Keep the cursors of incremental tables, so that a run fetches only new rows.
    #[serde(default, skip_serializing_if = "is_default")]
    pub incremental: bool,
    /// With logical, the tables of a PostgreSQL Store are copied once, and then followed in its write-ahead log.
    pub replication: Option<Replication>,
    /// The Store whose database holds the cursors. Defaults to that of the first output that is a table.
    pub state_store: Option<String>,
    /// Split a batch run over this many pods.
    #[schemars(range(min = 1, max = limits::REPLICAS))]
    pub shards: Option<u32>,
    /// Let a run succeed although some tables failed. Their stale rows are kept.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_errors: bool,
    /// Whether a destination plugin's tables are read back, and the run fails if rows are missing. By default they are
    /// for the plugins that are known to report success after a failed write.
    pub verify_writes: Option<bool>,
    /// The name under which rows, files and cursors are this Transform's: `NAME` or `NAMESPACE/NAME`. Set it to the old
    /// name when you rename or move a Transform.
    #[schemars(length(min = 1, max = 317))]
    pub source_name: Option<String>,
    /// In streaming mode, the pause before a source that has ended is synced again. Defaults to 1m.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub resync_interval: Option<String>,
    /// For a stream whose source plugin never ends, and sends no checkpoints: the longest that it holds rows after it
    /// has saved their cursor. Without it, such a cursor is saved only when the plugin's sync ends.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub cursor_delay: Option<String>,
    /// Merged over the spec of each source plugin, or the settings of a built-in source.
    #[schemars(schema_with = "schema::free_form")]
    #[serde(default, skip_serializing_if = "is_default")]
    pub source_spec: JsonMap,
    /// Merged over the spec of each destination plugin, or the settings of a built-in destination.
    #[schemars(schema_with = "schema::free_form")]
    #[serde(default, skip_serializing_if = "is_default")]
    pub destination_spec: JsonMap,
}

impl SyncOptions {
    /// The name of the variable that holds the key of hashes.
    pub fn hash_key_variable(&self) -> Option<&str> {
        let name = self.hash_key.as_deref()?.strip_prefix("${")?.strip_suffix('}')?;
        (!name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_')).then_some(name)
    }
}

/// What a sync does with the rows that are there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum WriteMode {
    /// Rows are upserted, and its own that it did not write again are deleted.
    OverwriteDeleteStale,
    /// Rows are upserted, and none is deleted.
    Overwrite,
    /// Rows are added.
    Append,
}

impl WriteMode {
    /// How an output is written, in a Store whose Connector has `store_type`.
    pub fn in_force(asked: Option<WriteMode>, store_type: &str, is_table: bool) -> WriteMode {
        match asked {
            _ if datakit_spec::only_appends(store_type) => WriteMode::Append,
            Some(mode) => mode,
            None if is_table && !datakit_spec::published::lacks_stale_delete(store_type) => {
                WriteMode::OverwriteDeleteStale
            }
            None => WriteMode::Append,
        }
    }
}

/// How a database's changes are followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Replication {
    /// By PostgreSQL's logical decoding.
    Logical,
}

/// What a destination may do to make a table fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum MigrateMode {
    /// Only what loses no data.
    Safe,
    /// Drop the table, if need be.
    Forced,
}

/// What an output does when its columns change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnSchemaChange {
    /// Columns are added, retyped and dropped, in old rows too.
    Follow,
    /// Columns are added and retyped, and none loses its values.
    Keep,
    /// The run fails, and shows the difference.
    Fail,
}

/// Which columns an output with a schema gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Columns {
    /// Those of its schema.
    Declared,
    /// All that the source has.
    All,
}
