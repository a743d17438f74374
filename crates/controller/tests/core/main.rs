//! The operator's decisions, with no cluster and an injected clock.
#![allow(clippy::unwrap_used)]

mod backfill;
mod checks;
mod crds;
mod defaults;
mod disruptions;
mod fake;
mod formats;
mod governance;
mod history;
mod large_tables;
mod manifests;
mod on_change;
mod pods;
mod resolution;
mod runs;
mod schedules;
mod scheduling_gate;
mod simulation;
mod stream_commits;
mod streams;
mod verification;
mod watches;
mod workloads;
