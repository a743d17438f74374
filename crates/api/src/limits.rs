//! Stated limits. Each is well above real use and keeps an object or a pod spec within what Kubernetes stores.

/// The name of a DataSet, a DataSetGroup or a Transform.
pub const NAME_LENGTH: usize = 63;
/// Entries in a Transform's `inputs`, and in its `outputs`.
pub const REFERENCES: usize = 500;
/// DataSets on each side of a Transform once tags and groups are expanded, and members of a group.
pub const DATASETS: usize = 500;
/// Watched DataSets of one Store.
pub const WATCHES: usize = 500;
/// Stores that one Transform uses.
pub const STORES: usize = 32;
/// The runner's instructions travel in an annotation, and those share 256 KiB.
pub const PLAN_BYTES: usize = 200 * 1024;
/// Linux refuses to start a process with one environment variable over 128 KiB.
pub const VARIABLE_BYTES: usize = 120 * 1024;
/// Runs at once under `concurrencyPolicy: Allow`.
pub const ACTIVE_RUNS: usize = 50;
/// The highest `historyLimit`.
pub const HISTORY: u32 = 50;
/// Attempts in `status.compressedRuns`.
pub const COMPRESSED_RUNS: usize = 100;
/// The length of `status.compressedRuns`. For 10,000 Transforms it comes to 10 MiB of the operator's memory.
pub const COMPRESSED_RUN_BYTES: usize = 1024;
/// With more outputs than this, a run records only the sum of their rows.
pub const COUNTED_OUTPUTS: usize = 20;
/// The highest `retry.maxAttempts`.
pub const ATTEMPTS: u32 = 100;
/// How often one run starts again after an eviction, before those count as attempts.
pub const EVICTIONS: u32 = 5;
/// The highest `replicas`, and `shards`.
pub const REPLICAS: u32 = 100;
/// Entries in a column's `values`.
pub const VALUES: usize = 1000;
/// Slots in one backfill.
pub const BACKFILL_SLOTS: usize = 10_000;
/// A request or a data-version. A longer one is recorded as its start and a hash.
pub const TOKEN_BYTES: usize = 256;
/// Any message in a status.
pub const MESSAGE_BYTES: usize = 1024;

/// Cuts `message` to [`MESSAGE_BYTES`].
pub fn clip(mut message: String) -> String {
    if message.len() > MESSAGE_BYTES {
        message.truncate(message.floor_char_boundary(MESSAGE_BYTES - 3));
        message.push_str("...");
    }
    message
}

/// `a, b, c and 4 more`: a list that stays readable however long it is.
pub fn brief_list<T: std::fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown = items.by_ref().take(10).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
