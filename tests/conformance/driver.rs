//! Runs the conformance suite on the connectors of a run spec: its first output, read back through its first input.
//! `test_conformance.py` starts the servers.

use std::time::Duration;

use anyhow::{Context, Result};
use datakit_conformance::Subject;
use datakit_engine::{Engine, Stop};
use datakit_runner::REGISTRY;

#[tokio::main]
async fn main() -> Result<()> {
    let [path, abilities] =
        [1, 2].map(|position| std::env::args().nth(position).context("usage: conformance SPEC ABILITIES"));
    let engine = Engine {
        spec: &serde_json::from_slice(&std::fs::read(path?)?)?,
        registry: REGISTRY,
        environment: datakit_engine::process_environment().into(),
        log: &|_| {},
        stop: &Stop::never(),
        connect_timeout: Duration::from_secs(30),
    };
    let [input, output] = engine.connectors().await?;
    let only_reads = REGISTRY.iter().any(|it| it.descriptor.is(&engine.spec.stores[0].type_) && !it.descriptor.writes);
    let subject = Subject { input, output, abilities: serde_json::from_str(&abilities?)? };
    if only_reads && engine.spec.sync.iter().all(|sync| sync.plugins.is_empty()) {
        // The test inserts each line of rows, and answers when it has.
        let insert = |rows: &[_]| {
            println!("{}", serde_json::to_string(rows)?);
            Ok(std::io::stdin().read_line(&mut String::new()).map(drop)?)
        };
        return datakit_conformance::check_source(&subject, &insert).await;
    }
    datakit_conformance::check(&subject).await
}
