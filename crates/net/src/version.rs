//! Which features the cluster's version has.

use k8s_openapi::api::core::v1::Node;
use kube::{Api, Client, api::ListParams};

const FILE_KEY_REF_SINCE: u32 = 35;

/// Whether the API server and every kubelet have `env[].valueFrom.fileKeyRef`. Nodes that may not be listed are taken
/// to have it, and each pod checks its own.
pub async fn has_file_key_ref(client: &Client) -> kube::Result<bool> {
    if !is_recent(&client.apiserver_version().await?.git_version) {
        return Ok(false);
    }
    let (nodes, mut parameters) = (Api::<Node>::all(client.clone()), ListParams::default().limit(100));
    loop {
        let page = match nodes.list(&parameters).await {
            Err(kube::Error::Api(status)) if status.code == 403 => return Ok(true),
            page => page?,
        };
        let mut kubelets = page.items.iter().filter_map(|node| node.status.as_ref()?.node_info.as_ref());
        if kubelets.any(|info| !is_recent(&info.kubelet_version)) {
            return Ok(false);
        }
        parameters.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if parameters.continue_token.is_none() {
            return Ok(true);
        }
    }
}

/// Of a version such as `v1.35.2-eks-1a2b3c`.
fn is_recent(version: &str) -> bool {
    version
        .split('.')
        .nth(1)
        .and_then(|minor| minor.parse::<u32>().ok())
        .is_some_and(|minor| minor >= FILE_KEY_REF_SINCE)
}
