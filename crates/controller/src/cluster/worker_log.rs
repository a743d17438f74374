//! Reads the end of the log of a stream's worker. Only the runner's report in it is kept.

use std::time::Duration;

use datakit_api::names::container;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, api::LogParams};

use crate::engine::LogRead;

/// The kubelet of a node that is lost never answers.
const TIMEOUT: Duration = Duration::from_secs(10);
const LINES: i64 = 50;
const BYTES: i64 = 2 << 20;

pub async fn read(client: &Client, read: LogRead) -> (LogRead, Result<String, String>) {
    let parameters = LogParams {
        container: Some(container::MAIN.into()),
        tail_lines: Some(LINES),
        limit_bytes: Some(BYTES),
        ..LogParams::default()
    };
    let pods = Api::<Pod>::namespaced(client.clone(), &read.transform.namespace);
    let tail = match tokio::time::timeout(TIMEOUT, pods.logs(&read.pod, &parameters)).await {
        Ok(Ok(tail)) => Ok(tail),
        Ok(Err(kube::Error::Api(status))) if status.code == 403 => {
            Err("the operator needs the right to get pods/log".into())
        }
        // The pod is gone, or its container is between two starts.
        Ok(Err(kube::Error::Api(status))) if matches!(status.code, 400 | 404) => Ok(String::new()),
        // The cause may differ each time, and would cost a write of the status.
        failure => {
            tracing::debug!(pod = read.pod, ?failure, "cannot read a log");
            Err("the API server or the node's kubelet does not answer".into())
        }
    };
    (read, tail)
}
