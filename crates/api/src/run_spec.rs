//! What the operator tells the runner. It holds references to credentials, never their values.

use std::collections::BTreeMap;

use datakit_spec::names::loose;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{
    Checks, Column, Cursor, History, JsonMap, Role, Runtime, ScheduleSpec, SyncOptions, WatchSpec, Window, is_default,
};

/// The version of this format. The runner refuses any other.
pub const FORMAT: u32 = 1;
/// Where a pod finds its [`RunSpec`].
pub const SPEC_DIRECTORY: &str = "/dk/spec";
/// Its name in that directory.
pub const SPEC_FILE: &str = "run.json";
/// A memory volume that the init container fills for the user's image.
pub const SHARED_DIRECTORY: &str = "/dk/shared";
/// In the shared directory: `DK_STORE_DSN_<NAME>='...'`, one line for each Store.
pub const ENV_FILE: &str = "env";
/// Where the init container copies the runner, to start the user's command. Under this name, what the container leaves
/// in its termination message is not taken for the runner's report.
pub const LAUNCHER: &str = "/dk/bin/dk-launch";
/// In a stream's pod. A file here with a plugin container's name fails that container's liveness probe.
pub const RESTART_DIRECTORY: &str = "/dk/restart";
/// A volume for what the runner sorts on disk.
pub const SCRATCH_DIRECTORY: &str = "/dk/scratch";
/// Where every container finds the CA bundle, if there is one.
pub const CA_BUNDLE: &str = "/dk/ca/ca-bundle.crt";

/// The exit code of a shard that was told to stop, and whose work the others can take over.
pub const EXIT_STOPPED: u8 = 143;

/// All that the runner needs to know of one Transform.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RunSpec {
    /// Always [`FORMAT`].
    pub format: u32,
    /// `<namespace>/<transform>`.
    pub transform: String,
    /// What does the work.
    pub runtime: Runtime,
    /// It runs until it is stopped.
    #[serde(default, skip_serializing_if = "is_default")]
    pub streaming: bool,
    /// Each Store that is used, once.
    pub stores: Vec<StoreAccess>,
    /// What is read.
    pub inputs: Vec<DataSetBinding>,
    /// What is written.
    pub outputs: Vec<DataSetBinding>,
    /// Set for the cloudquery runtime.
    pub sync: Option<SyncSpec>,
    /// Set for the watcher of a Store.
    pub watch: Option<WatchSpec>,
}

impl RunSpec {
    /// Whether it is a batch sync with no plugin.
    pub fn is_built_in_batch(&self) -> bool {
        !self.streaming && self.sync.as_ref().is_some_and(|sync| sync.plugins.is_empty() && sync.state.is_none())
    }

    /// Whether it has shards that stage parts for one commit. A topic has no place to stage them in.
    pub fn shares_commit(&self) -> bool {
        self.sync.as_ref().is_some_and(|sync| sync.shards > 1)
            && self.is_built_in_batch()
            && self.outputs.iter().all(|output| output.topic.is_none())
    }

    /// The value of `_cq_source_name`, which the names of files and of tables of cursors are made from too.
    pub fn source_name(&self) -> String {
        source_name(&self.transform, self.sync.as_ref().map(|sync| &sync.options))
    }

    /// The names, on either side, of the columns whose values no message may quote.
    pub fn pii_columns(&self) -> Vec<String> {
        let mut names = Vec::from_iter(self.inputs.iter().flat_map(|input| input.pii.clone()));
        for column in self.inputs.iter().chain(&self.outputs).flat_map(|data| &data.schema) {
            let sources = column.sources_in(column.origin().map_or("", |(dataset, _)| dataset));
            if column.pii || column.mask.is_some() {
                names.extend(sources.into_iter().chain([column.name.clone()]));
            } else if sources.iter().any(|source| names.iter().any(|name| loose(name) == loose(source))) {
                names.push(column.name.clone());
            }
        }
        names
    }
}

/// That of the Transform `<namespace>/<name>`.
pub fn source_name(transform: &str, options: Option<&SyncOptions>) -> String {
    match (options.and_then(|options| options.source_name.as_ref()), transform.split_once('/')) {
        (None, _) => transform.into(),
        (Some(name), Some((namespace, _))) if !name.contains('/') => format!("{namespace}/{name}"),
        (Some(name), _) => name.clone(),
    }
}

/// How to reach one Store.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoreAccess {
    /// The Store's name; `<cell>-<store>` if the Transform uses two Stores of that name.
    pub name: String,
    /// The Store's `connector`.
    pub connector: String,
    /// The Connector's `type`, which picks the dialect.
    #[serde(rename = "type")]
    pub type_: String,
    /// With the Connector's defaults filled in. Strings still hold `${VAR}`.
    pub connection: JsonMap,
    /// The Store's `secrets`, which still hold `${VAR}`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secrets: BTreeMap<String, String>,
    /// For each `${VAR}`, the variable of the runner's environment that holds its value.
    #[serde(default, skip_serializing_if = "is_default")]
    pub variables: BTreeMap<String, String>,
    /// The Secret that the variables come from, if it is not called `name`.
    pub secret_name: Option<String>,
    /// They come from the user's shell, and from no Secret.
    #[serde(skip)]
    pub is_local: bool,
}

/// Where one input or output is, and what is declared of it.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DataSetBinding {
    /// Its name.
    pub dataset: String,
    /// An index into [`RunSpec::stores`].
    pub store: usize,
    /// Its table, or a glob.
    pub table: Option<String>,
    /// Its prefix in a Store of files.
    pub prefix: Option<String>,
    /// Its topic.
    pub topic: Option<String>,
    /// The format of its files or messages.
    pub format: Option<String>,
    /// The contract of a cloudquery output, or the columns of an input that a built-in connector reads from files
    /// or messages.
    #[serde(default, skip_serializing_if = "is_default")]
    pub schema: Vec<Column>,
    /// For a cloudquery output: the indexes of the inputs whose rows it takes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sources: Vec<usize>,
    /// For an input whose prefix other DataSets have too: globs of the folders that are its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub folders: Vec<String>,
    /// It is not known which those are, so the tables under the prefix must not be mixed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shares_prefix: bool,
    /// For a cloudquery input: the columns that hold personal data, and that `schema` here does not mark.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pii: Vec<String>,
    /// For an input of an incremental sync.
    pub cursor: Option<Cursor>,
    /// For an input of a scheduled sync.
    pub window: Option<Window>,
    /// For an input of a sync.
    pub query: Option<String>,
    /// For either side of a sync, as the two that follow are.
    #[serde(default, skip_serializing_if = "is_default")]
    pub primary_key: Vec<String>,
    /// The condition that rows must meet.
    #[serde(rename = "where")]
    pub filter: Option<String>,
    /// The columns to leave out.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exclude: Vec<String>,
    /// For a cloudquery output, as the three that follow are.
    pub history: Option<History>,
    /// Those on the number of its rows.
    pub checks: Option<Checks>,
    /// The columns that its files are partitioned by.
    #[serde(default, skip_serializing_if = "is_default")]
    pub partition_by: Vec<String>,
    /// Set only if it is enforced.
    pub retention_days: Option<u32>,
}

/// What only a sync needs.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SyncSpec {
    /// One for each Store and role that has an image, however many DataSets use it. The others are built in.
    pub plugins: Vec<PluginEndpoint>,
    /// A destination plugin of its own that holds the cursors. Set when `incremental` is, unless they go
    /// to a built-in connector.
    pub state: Option<PluginEndpoint>,
    /// How many pods share the work. This pod's index is in `DK_SHARD_INDEX`.
    pub shards: u32,
    /// Set if an input has a window.
    pub schedule: Option<ScheduleSpec>,
    /// The Transform's.
    pub stall_timeout: Option<String>,
    /// The Transform's `cloudquery`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub options: SyncOptions,
}

/// Where a plugin listens.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PluginEndpoint {
    /// The sidecar's name, for messages.
    pub container: String,
    /// Whether it reads or writes.
    pub role: Role,
    /// An index into [`RunSpec::stores`].
    pub store: usize,
    /// `127.0.0.1:PORT`.
    pub address: String,
}
