//! What `maxShrink` compares with where there is no status: a file for each sync, under `XDG_STATE_HOME`.

use std::{collections::BTreeMap, fs, io::ErrorKind, path::PathBuf};

use anyhow::{Context, Result};
use datakit_api::{digest, run_report::RunReport};

use super::LocalRun;

pub struct LastRows(PathBuf);

impl LastRows {
    /// None unless an output has `maxShrink`.
    pub fn of(LocalRun { spec, environment }: &LocalRun) -> Result<Option<LastRows>> {
        if !spec.outputs.iter().any(|output| output.checks.as_ref().is_some_and(|it| it.max_shrink.is_some())) {
            return Ok(None);
        }
        let variable = |name| environment.get(name).filter(|it| !it.is_empty()).map(PathBuf::from);
        let state = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
        let state = state.context("maxShrink has nowhere to keep its counts; set HOME or XDG_STATE_HOME")?;
        let stores = Vec::from_iter(spec.outputs.iter().map(|output| &spec.stores[output.store].connection));
        let name = digest(&(spec.source_name(), stores));
        Ok(Some(LastRows(state.join(format!("datakit/rows-{name}.json")))))
    }

    pub fn read(&self) -> Result<String> {
        match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok("{}".into()),
            read => read.with_context(|| format!("cannot read {}", self.0.display())),
        }
    }

    pub fn save(&self, run: &LocalRun, report: &RunReport) -> Result<()> {
        let names = run.spec.outputs.iter().map(|output| &output.dataset);
        let rows: BTreeMap<_, _> = names.zip(report.outputs.iter().map(|output| output.0)).collect();
        let (json, unfinished) = (serde_json::to_vec(&rows)?, self.0.with_extension(std::process::id().to_string()));
        (self.0.parent().map_or(Ok(()), fs::create_dir_all))
            .and_then(|()| fs::write(&unfinished, json))
            .and_then(|()| fs::rename(&unfinished, &self.0))
            .with_context(|| format!("cannot write {}, so maxShrink will not compare with this run", self.0.display()))
    }
}
