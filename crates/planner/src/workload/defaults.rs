//! A Transform's pod settings, over the platform's defaults.

use datakit_api::{CaBundle, Labels, PodOptions, names::env, run_spec::CA_BUNDLE};
use k8s_openapi::api::core::v1::{EnvVar, ResourceRequirements};

use super::{
    Blueprint,
    variables::{literal, users},
};

/// A run that is evicted starts over, so autoscalers are asked to let it finish.
pub(super) const DO_NOT_DISRUPT: [(&str, &str); 2] =
    [("cluster-autoscaler.kubernetes.io/safe-to-evict", "false"), ("karpenter.sh/do-not-disrupt", "true")];
/// Those of OpenSSL, Go and rustls; of Python's requests; of the AWS SDKs; of curl; of gRPC; and of Node.js.
const CA_VARIABLES: [&str; 6] = [
    "SSL_CERT_FILE",
    "REQUESTS_CA_BUNDLE",
    "AWS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "NODE_EXTRA_CA_CERTS",
];
/// The runner and its plugins talk on loopback.
const LOOPBACK: &str = "localhost,127.0.0.1,::1";

impl Blueprint<'_> {
    pub(super) fn pod_options(&self) -> PodOptions {
        let (spec, defaults) = (self.plan.spec, &self.settings.workload_defaults);
        let own = spec.pod.as_deref().cloned().unwrap_or_default();
        let mut annotations = Labels::new();
        if !spec.is_streaming() {
            annotations.extend(DO_NOT_DISRUPT.map(|(key, value)| (key.into(), value.into())));
        }
        annotations.extend(defaults.annotations.clone().into_iter().chain(own.annotations));
        // The runner's image needs the platform's pull secrets, whatever the user's image needs.
        let mut secrets = own.image_pull_secrets.unwrap_or_default();
        secrets.retain(|secret| !defaults.image_pull_secrets.contains(secret));
        secrets.extend(defaults.image_pull_secrets.clone());
        PodOptions {
            labels: defaults.labels.clone().into_iter().chain(own.labels).collect(),
            annotations,
            node_selector: own_or(own.node_selector, &defaults.node_selector),
            tolerations: own_or(own.tolerations, &defaults.tolerations),
            priority_class_name: own_or(own.priority_class_name, &defaults.priority_class_name),
            ca_bundle: own_or(own.ca_bundle, &defaults.ca_bundle).filter(|bundle| !bundle.config_map.is_empty()),
            image_pull_secrets: Some(secrets).filter(|secrets| !secrets.is_empty()),
            ..own
        }
    }

    pub(super) fn service_account(&self) -> Option<String> {
        own_or(self.plan.spec.service_account_name.clone(), &self.settings.workload_defaults.service_account_name)
    }

    /// An amount that the Transform gives is both the request and the limit.
    pub(super) fn resources(&self) -> Option<ResourceRequirements> {
        let mut resources = self.settings.workload_defaults.resources.clone();
        if let Some(own) = &self.plan.spec.resources {
            let amounts = [("cpu", &own.cpu), ("memory", &own.memory), ("ephemeral-storage", &own.ephemeral_storage)];
            let amounts = amounts.into_iter().filter_map(|(name, amount)| Some((name.to_string(), amount.clone()?)));
            resources.requests.get_or_insert_default().extend(amounts.clone());
            resources.limits.get_or_insert_default().extend(amounts);
        }
        Some(resources).filter(|resources| *resources != ResourceRequirements::default())
    }

    /// What every container gets ahead of its other variables, which win.
    pub(super) fn default_variables(&self, ca_bundle: Option<&CaBundle>) -> Vec<EnvVar> {
        let (defaults, mut variables) = (&self.settings.workload_defaults, Vec::new());
        let proxy = &defaults.proxy;
        if !(proxy.http_proxy.is_empty() && proxy.https_proxy.is_empty() && proxy.no_proxy.is_empty()) {
            let no_proxy = format!("{LOOPBACK},{}", proxy.no_proxy);
            let no_proxy = if proxy.no_proxy == "*" { "*" } else { no_proxy.trim_end_matches(',') };
            // Clients differ on which letter case wins, so setting either replaces both.
            let is_set = |name: &str| {
                self.plan.spec.env.iter().chain(&defaults.env).any(|it| it.name.eq_ignore_ascii_case(name))
            };
            for (name, value) in
                [("HTTP_PROXY", &*proxy.http_proxy), ("HTTPS_PROXY", &proxy.https_proxy), ("NO_PROXY", no_proxy)]
            {
                if !value.is_empty() && !is_set(name) {
                    variables.extend([name, &name.to_lowercase()].map(|name| literal(name, value)));
                }
            }
        }
        if let Some(bundle) = ca_bundle {
            variables.extend(CA_VARIABLES.map(|name| literal(name, CA_BUNDLE)));
            let source = format!("the key {:?} of the ConfigMap {:?}", bundle.key(), bundle.config_map);
            variables.push(literal(env::CA_BUNDLE_SOURCE, &source));
        }
        variables.extend(defaults.env.iter().map(users));
        variables
    }
}

/// An empty value of the Transform's own turns the default off.
fn own_or<T: Clone + Default + PartialEq>(own: Option<T>, default: &T) -> Option<T> {
    Some(own.unwrap_or_else(|| default.clone())).filter(|value| *value != T::default())
}
