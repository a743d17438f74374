//! Manifests from files, for the commands that need valid ones.

use std::{io, path::PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use clap::Args;
use datakit_planner::resolve::Settings;

use super::diagnostics;
use crate::manifest::{self, Bundle, Source, text};

/// The operator's settings, where they are not read from a cluster.
#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Operator settings")]
pub struct Overrides {
    /// The value of ${REGISTRY} in an image.
    #[arg(long)]
    registry: Option<String>,
    /// `cell: x` takes its Store from the namespace <PREFIX>x.
    #[arg(long, value_name = "PREFIX")]
    cell_prefix: Option<String>,
    /// The image that holds datakit-runner.
    #[arg(long, value_name = "IMAGE")]
    pub runner_image: Option<String>,
}

impl Overrides {
    pub fn over(&self, settings: Settings) -> Settings {
        Settings {
            registry: self.registry.clone().or(settings.registry),
            cell_prefix: self.cell_prefix.clone().unwrap_or(settings.cell_prefix),
            runner_image: self.runner_image.clone().unwrap_or(settings.runner_image),
            ..settings
        }
    }
}

/// Valid or not.
pub fn read(paths: &[PathBuf], namespace: &str) -> Result<Bundle> {
    non_empty(Bundle::load(paths, namespace)?, paths)
}

/// Finding nothing is an error, so that a wrong path cannot pass in CI or prune a cluster.
pub fn non_empty(bundle: Bundle, paths: &[PathBuf]) -> Result<Bundle> {
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    ensure!(
        !bundle.manifests.is_empty() || bundle.has_errors(),
        "no DataKit manifests in {}; one starts with apiVersion: {}",
        names.join(", "),
        datakit_api::names::API_VERSION
    );
    Ok(bundle)
}

pub fn load(paths: &[PathBuf], namespace: &str) -> Result<Bundle> {
    valid(read(paths, namespace)?)
}

pub fn valid(bundle: Bundle) -> Result<Bundle> {
    if bundle.has_errors() {
        let described: String = bundle.diagnostics.iter().map(|it| diagnostics::describe(it, false, false)).collect();
        bail!("the manifests have errors:\n\n{}", described.trim_end());
    }
    Ok(bundle)
}

pub fn standard_input() -> Result<Source> {
    let bytes = text::read(io::stdin(), manifest::MAX_BYTES)?;
    let text = text::decode(&bytes, manifest::MAX_BYTES).map_err(|why| anyhow!("standard input: {why}"))?;
    Ok(Source::new("-", text))
}
