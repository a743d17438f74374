//! `schema`: JSON Schemas for editors.

use anyhow::Result;
use clap::Args;
use datakit_api::Kind;

use crate::manifest::schema;

#[derive(Args)]
pub struct Arguments {
    /// Connector, Store, DataSet, DataSetGroup or Transform.
    #[arg(value_parser = kind)]
    kind: Kind,
}

fn kind(text: &str) -> Result<Kind, String> {
    let found = Kind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(text));
    found.ok_or_else(|| format!("the kinds are {}", Kind::ALL.map(Kind::name).join(", ")))
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        say!("{:#}", schema::for_editors(self.kind));
        Ok(())
    }
}
