//! Has a plugin's container restarted. A file named after the container fails its liveness probe.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result};

use crate::client::Client;

const POLL: Duration = Duration::from_millis(100);
/// The kubelet probes every few seconds, and waits up to five minutes to start a container that keeps ending.
pub const TIMEOUT: Duration = Duration::from_secs(6 * 60);

/// Returns once the plugin has gone.
pub async fn request(directory: &Path, client: &Client) -> Result<()> {
    let container = &client.container;
    tracing::warn!("container {container} is still busy with a call that was dropped, and will be restarted");
    fs::write(directory.join(&**container), "").with_context(|| format!("cannot restart container {container}"))?;
    let gone = tokio::time::timeout(TIMEOUT, async {
        while !client.is_closed() {
            tokio::time::sleep(POLL).await;
        }
    });
    let gone = gone.await;
    withdraw(directory, container);
    gone.with_context(|| format!("container {container} was not restarted; delete the pod"))
}

pub fn withdraw(directory: &Path, container: &str) {
    drop(fs::remove_file(directory.join(container)));
}
