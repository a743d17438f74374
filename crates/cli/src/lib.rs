//! `kubectl dk`: its commands, what reads manifests, the client of a cluster, and the page.

mod client;
mod commands;
mod manifest;
mod ui;

pub use self::commands::main;
