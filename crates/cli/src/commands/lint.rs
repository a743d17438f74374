//! `lint`: every problem at once.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Args;
use datakit_planner::resolve::Settings;
use serde_json::json;

use super::{
    diagnostics,
    offline::{self, Overrides},
    output::{Format, count},
    pull,
    target::Target,
};
use crate::manifest::{Bundle, breaking, lint, policy::Policy};

#[derive(Args)]
pub struct Arguments {
    /// Files and directories; - is standard input.
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Make errors of all warnings but those about missing references.
    #[arg(long)]
    strict: bool,
    /// A file of required labels and allowed values.
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Also name the changes that would break a reader of this published version.
    #[arg(long, value_name = "REF")]
    against: Option<String>,
    #[command(flatten)]
    pull: pull::Options,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    overrides: Overrides,
}

impl Arguments {
    pub fn run(self, target: &Target) -> Result<ExitCode> {
        let policy = self.policy.as_deref().map(Policy::load).transpose()?.unwrap_or_default();
        let bundle = offline::read(&self.paths, target.offline_namespace())?;
        let settings =
            self.overrides.over(Settings { registry: Some(lint::ANY_REGISTRY.into()), ..Settings::default() });
        let mut found = lint::check(&bundle, &settings, &policy);
        if let Some(reference) = &self.against {
            let mut published = Bundle::default();
            self.pull.read_package(reference, &mut published, target.offline_namespace())?;
            found.extend(breaking::changes(&offline::valid(published)?, &bundle, reference));
        }
        let errors = found.iter().filter(|it| diagnostics::is_error(it, self.strict)).count();
        let (manifests, warnings) = (bundle.manifests.len(), found.len() - errors);
        let listed = found.iter().filter(|_| self.output != Format::Text);
        let problems: Vec<_> = listed.map(|it| diagnostics::as_data(it, self.strict)).collect();
        let report = json!({"manifests": manifests, "errors": errors, "warnings": warnings, "problems": problems});
        self.output.print(&report, |_| {
            let text: String = found.iter().map(|it| diagnostics::describe(it, self.strict, true)).collect();
            let (manifests, errors) = (count(manifests, "manifest"), count(errors, "error"));
            Ok(format!("{text}{manifests}: {errors}, {}", count(warnings, "warning")))
        })?;
        // Freeing thousands of manifests one by one would only delay the exit.
        std::mem::forget(bundle);
        Ok(if errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
