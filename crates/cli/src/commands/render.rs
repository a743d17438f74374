//! `render`: manifests as the cluster takes them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::{
    krm, offline,
    output::{self, Format},
    pull,
    target::Target,
};
use crate::manifest::Bundle;

#[derive(Args)]
pub struct Arguments {
    /// Files, directories and oci:// references; - is standard input, which may hold a kustomize ResourceList.
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Add the DataSets that Transforms name by an OCI reference.
    #[arg(long)]
    pull: bool,
    #[command(flatten)]
    registry: pull::Options,
    /// With json, one List.
    #[arg(short, long, default_value = "yaml")]
    output: Format,
}

impl Arguments {
    pub fn run(self, target: &Target) -> Result<()> {
        let mut bundle = Bundle::default();
        if self.paths == [Path::new("-")] {
            let source = offline::standard_input()?;
            if krm::answer(&source)? {
                return Ok(());
            }
            bundle.read(source, target.offline_namespace());
            bundle = offline::valid(offline::non_empty(bundle, &self.paths)?)?;
        } else {
            bundle = self.registry.load(&self.paths, target.offline_namespace())?;
        }
        if self.pull {
            self.registry.pull_into(&mut bundle)?;
        }
        let mut objects = Vec::new();
        for (id, mut manifest) in bundle.manifests {
            if target.namespace.is_some() && id.kind.is_namespaced() {
                manifest.value["metadata"]["namespace"] = id.key.namespace.as_str().into();
            }
            objects.push(manifest.value);
        }
        output::print_objects(self.output, &objects)
    }
}
