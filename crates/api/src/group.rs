use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{limits, schema, status::DataSetGroupStatus};

/// DataSets that one run writes together.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "datakit.infoblox.dev",
    version = "v1alpha1",
    kind = "DataSetGroup",
    status = "DataSetGroupStatus",
    namespaced
)]
#[serde(rename_all = "camelCase")]
pub struct DataSetGroupSpec {
    /// The Store that all members live in.
    #[schemars(length(min = 1, max = 253))]
    pub store: String,
    /// The names of the members.
    #[schemars(length(min = 1, max = limits::DATASETS), inner(regex(pattern = schema::NAME)))]
    pub datasets: Vec<String>,
    /// What this is, for people.
    pub description: Option<String>,
    /// Who to ask about it.
    pub owner: Option<String>,
}
