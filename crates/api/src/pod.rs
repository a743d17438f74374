use k8s_openapi::{api::core::v1 as core, apimachinery::pkg::api::resource::Quantity};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{Labels, is_default, schema};

/// What a Transform may set of its pods.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodOptions {
    /// Labels for the pods.
    #[serde(default, skip_serializing_if = "is_default")]
    pub labels: Labels,
    /// Annotations for the pods.
    #[serde(default, skip_serializing_if = "is_default")]
    pub annotations: Labels,
    /// As in a pod spec.
    pub node_selector: Option<Labels>,
    /// As in a pod spec.
    pub tolerations: Option<Vec<core::Toleration>>,
    /// As in a pod spec. An empty name turns the platform's default off.
    pub priority_class_name: Option<String>,
    /// The certificate authorities to trust, in place of the platform's default.
    pub ca_bundle: Option<CaBundle>,
    /// As in a pod spec. The platform's defaults are added.
    pub image_pull_secrets: Option<Vec<core::LocalObjectReference>>,
    /// As in a pod spec.
    #[serde(default, skip_serializing_if = "is_default")]
    pub volumes: Vec<core::Volume>,
    /// Mounted in the main container and in each plugin.
    #[serde(default, skip_serializing_if = "is_default")]
    pub volume_mounts: Vec<core::VolumeMount>,
    /// Fields set here replace those of the default, which meets the restricted standard as user 65532.
    pub security_context: Option<core::PodSecurityContext>,
    /// Fields set here replace those of the default, in the user's image and in each plugin.
    pub container_security_context: Option<core::SecurityContext>,
    /// For the main container.
    pub liveness_probe: Option<core::Probe>,
    /// For the main container.
    pub readiness_probe: Option<core::Probe>,
    /// For the main container.
    pub startup_probe: Option<core::Probe>,
    /// How long a pod has to stop after SIGTERM. Defaults to 30.
    #[schemars(range(min = 0))]
    pub termination_grace_period_seconds: Option<i64>,
}

/// A ConfigMap in the Transform's namespace that holds certificates as PEM.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CaBundle {
    /// The ConfigMap's name. With none, each image trusts its own authorities.
    #[serde(default, skip_serializing_if = "is_default")]
    pub config_map: String,
    /// The key in it. Defaults to `ca-bundle.crt`.
    pub key: Option<String>,
}

/// Each amount is both the request and the limit.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Resources {
    /// Such as `500m` or `2`.
    pub cpu: Option<Quantity>,
    /// Such as `512Mi`.
    pub memory: Option<Quantity>,
    /// Such as `1Gi`.
    pub ephemeral_storage: Option<Quantity>,
}

/// One environment variable.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    schema::rule("!(has(self.value) && has(self.valueFrom))", "", "set value or valueFrom, not both"),
]))]
pub struct EnvVar {
    /// The variable's name.
    #[schemars(length(min = 1))]
    pub name: String,
    /// Its value.
    pub value: Option<String>,
    /// Where its value is kept.
    pub value_from: Option<EnvSource>,
}

/// Where a variable's value comes from. Set one.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [schema::rule(
    "(has(self.secretRef) ? 1 : 0) + (has(self.secretKeyRef) ? 1 : 0) + (has(self.configMapKeyRef) ? 1 : 0) == 1",
    "",
    "set exactly one of secretRef, secretKeyRef and configMapKeyRef",
)]))]
pub struct EnvSource {
    /// A key of a Secret.
    pub secret_ref: Option<KeyRef>,
    /// The same as `secretRef`.
    pub secret_key_ref: Option<KeyRef>,
    /// A key of a ConfigMap.
    pub config_map_key_ref: Option<KeyRef>,
}

/// One key of a Secret or a ConfigMap.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyRef {
    /// The object's name.
    #[schemars(length(min = 1))]
    pub name: String,
    /// The key in it.
    #[schemars(length(min = 1))]
    pub key: String,
    /// Start without the variable if the object or key is missing.
    pub optional: Option<bool>,
}

impl CaBundle {
    /// The one that is given, or else the usual one.
    pub fn key(&self) -> &str {
        self.key.as_deref().unwrap_or("ca-bundle.crt")
    }
}
