//! The flags that choose a cluster and a namespace.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use clap::Args;
use datakit_net::proxy;
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};

use crate::client::{cluster::Cluster, shell::word};

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Target {
    /// The namespace to work in, and that of manifests that name none.
    #[arg(short, long, global = true)]
    pub namespace: Option<String>,
    /// The kubeconfig context to use.
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file to use.
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Target {
    /// Commands that need no cluster do not read the kubeconfig, so they give the same result everywhere.
    pub fn offline_namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or("default")
    }

    pub async fn connect(&self) -> Result<Cluster> {
        let mut config =
            self.config().await.context("cannot find a cluster; set KUBECONFIG, --kubeconfig or --context")?;
        config.connect_timeout = Some(Duration::from_secs(10));
        // A followed log may be silent for as long as it likes.
        config.read_timeout = None;
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        let (namespace_flag, cluster_flags) = (self.namespace_flag(), self.cluster_flags());
        Ok(Cluster { client: Client::try_from(config)?, namespace, namespace_flag, cluster_flags })
    }

    /// As they were given, for a command that is printed.
    pub fn flags(&self) -> String {
        self.cluster_flags() + &self.namespace_flag()
    }

    fn namespace_flag(&self) -> String {
        self.namespace.iter().map(|namespace| format!(" -n {}", word(namespace))).collect()
    }

    fn cluster_flags(&self) -> String {
        let file = self.kubeconfig.iter().map(|path| format!(" --kubeconfig {}", word(&path.to_string_lossy())));
        file.chain(self.context.iter().map(|context| format!(" --context {}", word(context)))).collect()
    }

    async fn config(&self) -> Result<Config> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        Ok(match (&self.kubeconfig, &self.context) {
            (Some(path), _) => proxy::config(Kubeconfig::read_from(path)?, &options).await?,
            (None, None) if std::env::var_os("KUBECONFIG").is_none() && Kubeconfig::read().is_err() => {
                Config::infer().await?
            }
            (None, _) => proxy::config(Kubeconfig::read()?, &options).await?,
        })
    }
}
