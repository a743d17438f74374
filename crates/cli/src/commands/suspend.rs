//! `suspend` and `resume`.

use anyhow::Result;
use clap::Args;

use super::{output::print_reply, target::Target};
use crate::client::requests::Requests;

#[derive(Args)]
pub struct Arguments {
    /// The Transforms.
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
}

impl Arguments {
    pub async fn run(self, target: &Target, suspend: bool) -> Result<()> {
        let cluster = target.connect().await?;
        for name in &self.names {
            print_reply(Requests::to(&cluster, name).await?.suspend(suspend).await?)?;
        }
        Ok(())
    }
}
