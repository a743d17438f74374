//! `cancel`: stop the runs that are under way.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use datakit_api::{Kind, TransformSpec};

use super::{
    output::print_reply,
    target::Target,
    watch::{self, Watch},
};
use crate::client::{cluster, requests::Requests, values};

#[derive(Args)]
pub struct Arguments {
    /// The Transform.
    name: String,
    /// Stop only the run with this id.
    #[arg(long, value_name = "ID")]
    run: Option<String>,
    /// Wait until the runs have ended.
    #[arg(long)]
    wait: bool,
    /// How long to wait. By default there is no limit.
    #[arg(long, requires = "wait", value_parser = values::duration)]
    timeout: Option<Duration>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let (cluster, name) = (target.connect().await?, &self.name);
        let (ids, reply) = Requests::to(&cluster, name).await?.cancel(self.run.as_deref()).await?;
        print_reply(reply)?;
        if ids.is_empty() || !self.wait {
            return Ok(());
        }
        let mut watch = Watch::new(cluster.api(Kind::Transform, Some(&cluster.namespace)), name);
        watch::within(self.timeout, "the request stands", async {
            loop {
                let active = cluster::typed::<TransformSpec>(watch.next().await?)?.status.active;
                if !active.iter().any(|run| ids.contains(&run.id)) {
                    return Ok(());
                }
            }
        })
        .await
    }
}
