//! What the platform team sets once for every workload pod.

use k8s_openapi::api::core::v1 as core;
use serde::Deserialize;

use super::{CaBundle, EnvVar, Labels};

/// The chart's `workloadDefaults`. A Transform's own fields win.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct WorkloadDefaults {
    /// For each container.
    pub resources: core::ResourceRequirements,
    /// As in a pod spec.
    pub node_selector: Labels,
    /// As in a pod spec.
    pub tolerations: Vec<core::Toleration>,
    /// As in a pod spec.
    pub priority_class_name: String,
    /// As in a pod spec.
    pub service_account_name: String,
    /// As in a pod spec.
    pub image_pull_secrets: Vec<core::LocalObjectReference>,
    /// Labels for the pods.
    pub labels: Labels,
    /// Annotations for the pods.
    pub annotations: Labels,
    /// Variables for each container.
    pub env: Vec<EnvVar>,
    /// Becomes the usual variables, in both letter cases.
    pub proxy: Proxy,
    /// The certificate authorities to trust.
    pub ca_bundle: CaBundle,
}

/// The proxy for HTTP clients in workload pods.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Proxy {
    /// `HTTP_PROXY`.
    pub http_proxy: String,
    /// `HTTPS_PROXY`.
    pub https_proxy: String,
    /// `NO_PROXY`, to which loopback is added.
    pub no_proxy: String,
}

impl WorkloadDefaults {
    /// Reads the JSON of `--workload-defaults`. The error quotes no value.
    pub fn parse(json: &str) -> Result<WorkloadDefaults, String> {
        let defaults: WorkloadDefaults =
            serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json))
                .map_err(|error| error.to_string())?;
        if defaults.proxy.http_proxy.contains('@') || defaults.proxy.https_proxy.contains('@') {
            return Err("proxy: a login would show in every pod spec; set HTTPS_PROXY under env, from a Secret".into());
        }
        Ok(defaults)
    }
}
