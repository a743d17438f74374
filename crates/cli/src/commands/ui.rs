//! `ui`: serve the page on loopback.

use std::{net::Ipv4Addr, path::PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use tokio::net::TcpListener;

use super::{offline, target::Target};
use crate::ui::Page;

#[derive(Args)]
pub struct Arguments {
    /// Show these files and directories, and use no cluster.
    #[arg(long, value_name = "PATH", num_args = 1..)]
    from: Vec<PathBuf>,
    /// Every namespace of the cluster.
    #[arg(short = 'A', long, conflicts_with = "from")]
    all_namespaces: bool,
    /// Add buttons to run, cancel, suspend, resume and backfill, with your own permissions.
    #[arg(long, conflicts_with = "from")]
    allow_actions: bool,
    /// The loopback port to listen on. By default, a free one.
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)).await;
        let listener = listener.with_context(|| format!("cannot listen on port {}; give another --port", self.port))?;
        let page = if self.from.is_empty() {
            Page::of_cluster(target.connect().await?, self.all_namespaces, self.allow_actions).await?
        } else {
            let namespace = target.offline_namespace().to_string();
            Page::of_files(move || Ok(offline::load(&self.from, &namespace)?.catalog))?
        };
        say!("{}", page.address(listener.local_addr()?));
        eprintln!("Open this address in a browser. Ctrl-C stops.");
        page.serve(listener).await;
        Ok(())
    }
}
