//! `logs`: the output of a run or a stream, from all of its pods.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use futures::{AsyncBufReadExt, future::try_join_all};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, api::LogParams};

use super::{target::Target, watch::Progress};
use crate::client::{
    cluster::explain,
    logs::{Found, Log, Query},
};

const POLL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct Arguments {
    /// The Transform.
    name: String,
    /// Wait for a requested run to start, and print until it ends.
    #[arg(short, long)]
    follow: bool,
    /// A run or an attempt, as `runs` lists it. Defaults to the latest.
    #[arg(long, value_name = "ID")]
    run: Option<String>,
    /// A container, such as a plugin's. Defaults to main, or to the one that failed before it.
    #[arg(short, long)]
    container: Option<String>,
    /// Print only this many of the earlier lines.
    #[arg(long, value_name = "LINES")]
    tail: Option<u32>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let cluster = target.connect().await?;
        let pods = Api::<Pod>::namespaced(cluster.client.clone(), &cluster.namespace);
        let (run, container) = (self.run.as_deref(), self.container.as_deref());
        let query = Query { name: &self.name, run, container, awaits_request: self.follow };
        let mut progress = Progress::default();
        let logs = loop {
            match query.find(&cluster).await? {
                Found::Pending(_, why) if self.follow => progress.show(why),
                found => break found.so_far()?,
            }
            tokio::time::sleep(POLL).await;
        };
        let copies = logs.iter().map(|log| self.copy(&pods, log, logs.len() > 1));
        if self.follow {
            try_join_all(copies).await?;
        } else {
            for copy in copies {
                copy.await?;
            }
        }
        Ok(())
    }

    async fn copy(&self, pods: &Api<Pod>, (pod, container): &Log, is_one_of_several: bool) -> Result<()> {
        let (container, tail_lines) = (Some(container.clone()), self.tail.map(i64::from));
        let parameters = LogParams { container, follow: self.follow, tail_lines, ..LogParams::default() };
        let mut stream = Box::pin(pods.log_stream(pod, &parameters).await.map_err(explain)?);
        let mut line = if is_one_of_several { format!("[{pod}] ").into_bytes() } else { Vec::new() };
        let prefix = line.len();
        while stream.read_until(b'\n', &mut line).await? > 0 {
            io::stdout().write_all(&line)?;
            line.truncate(prefix);
        }
        Ok(())
    }
}
