//! Picks the proxy for the API server as kubectl does, where kube's choice differs.

use std::net::IpAddr;

use anyhow::{Context, Result};
use kube::{
    Config,
    config::{KubeConfigOptions, Kubeconfig},
};

/// The client's configuration from a kubeconfig, whose `proxy-url` wins over every variable.
pub async fn config(kubeconfig: Kubeconfig, options: &KubeConfigOptions) -> Result<Config> {
    let named = proxy_url(&kubeconfig, options);
    let mut config = Config::from_custom_kubeconfig(kubeconfig, options).await?;
    let host = config.cluster_url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    let from_variables = config.proxy_url.take().filter(|_| !is_loopback).map(|url| url.to_string());
    let with_scheme = |url: String| if url.contains("://") { url } else { format!("http://{url}") };
    config.proxy_url = named
        .or(from_variables)
        .map(|url| with_scheme(url).parse())
        .transpose()
        .context("the proxy's URL is not valid")?;
    Ok(config)
}

fn proxy_url(kubeconfig: &Kubeconfig, options: &KubeConfigOptions) -> Option<String> {
    let name = options.context.as_ref().or(kubeconfig.current_context.as_ref())?;
    let context = kubeconfig.contexts.iter().find(|context| context.name == *name)?.context.as_ref()?;
    let cluster = kubeconfig.clusters.iter().find(|cluster| cluster.name == context.cluster)?.cluster.as_ref()?;
    cluster.proxy_url.clone().filter(|url| !url.is_empty())
}

/// kube refuses a `NO_PROXY` with an empty entry, which `NO_PROXY=$NO_PROXY,host` leaves, and a `*` among others.
/// Call it before the process has a second thread.
#[expect(unsafe_code, reason = "kube reads the variable itself")]
pub fn tidy_no_proxy() {
    for name in ["NO_PROXY", "no_proxy"] {
        let Ok(value) = std::env::var(name) else { continue };
        let entries: Vec<_> = value.split(',').map(str::trim).filter(|entry| !entry.is_empty()).collect();
        let tidy = if entries.contains(&"*") { "*".into() } else { entries.join(",") };
        // SAFETY: no other thread can be reading the environment.
        unsafe { std::env::set_var(name, tidy) };
    }
}
