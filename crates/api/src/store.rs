use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{JsonMap, WatcherOptions, is_default, schema, status::StoreStatus};

/// One database, bucket or cluster: an instance of a Connector, with its connection details.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "datakit.infoblox.dev", version = "v1alpha1", kind = "Store", status = "StoreStatus", namespaced)]
#[serde(rename_all = "camelCase")]
pub struct StoreSpec {
    /// The provider of a Connector (its `spec.provider`, else its `spec.type`), not the Connector's name.
    #[schemars(length(min = 1))]
    pub connector: String,
    /// An npm-style range such as `^1.0.0` or `>=1.2.0 <2.0.0`. The highest Connector version in range is used.
    #[schemars(length(max = 256))]
    pub connector_version: Option<String>,
    /// Connection parameters. A string may hold `${VAR}`.
    #[schemars(schema_with = "schema::free_form")]
    pub connection: JsonMap,
    /// Credentials. `${VAR}` is the key VAR of the Store's Secret, and `$${` is a literal `${`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secrets: BTreeMap<String, String>,
    /// The Secret, in the Transform's namespace, that holds each `${VAR}`. Defaults to the Store's name, or to
    /// `<cell>-<store>` across cells.
    pub secret_ref: Option<NameRef>,
    /// How many batch runs may use this Store at once. The others queue, oldest first.
    #[schemars(range(min = 1, max = 10000))]
    pub max_concurrent_runs: Option<u32>,
    /// Namespaces whose Transforms may use this Store through `cell`. `*` admits all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allowed_namespaces: Vec<String>,
    /// For the pod that looks at this Store's watched DataSets and replication slots.
    pub watcher: Option<Box<WatcherOptions>>,
    /// What this is, for people.
    pub description: Option<String>,
    /// Who to ask about it.
    pub owner: Option<String>,
}

/// Another object, by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NameRef {
    /// The object's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}
