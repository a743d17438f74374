//! Runs the conformance suite on the connectors of a run spec: its first output, read back through its first input.
//! `test_conformance.py` starts the servers.

use std::time::Duration;

use anyhow::{Context, Result};
use datakit_connector::{WriteMode, conformance};
use datakit_operator::runner::{self, Engine, Stop};

#[tokio::main]
async fn main() -> Result<()> {
    let [path, mode] =
        [1, 2].map(|position| std::env::args().nth(position).context("usage: conformance SPEC replace|append"));
    let (spec, stop) = (serde_json::from_slice(&std::fs::read(path?)?)?, Stop::never());
    let (environment, connect_timeout) = (runner::process_environment().into(), Duration::from_secs(30));
    let (mut source, mut destination) =
        Engine { spec: &spec, environment, log: &|_| {}, stop: &stop, connect_timeout }.connectors().await?;
    let mode = if mode? == "append" { WriteMode::Append } else { WriteMode::Replace };
    conformance::check(&mut *source, &mut *destination, mode).await
}
