//! A Kubernetes operator for DataKit manifests.
//!
//! Imports flow one way, from `controller` and `cli` through `runner` down to `api`. `resolve`, `trigger` and `workload` are
//! pure: no client, no clock, no `async`.

pub mod api;
pub mod cli;
mod client;
pub mod controller;
mod http;
mod kubernetes;
pub mod lineage;
pub mod manifest;
pub mod resolve;
pub mod runner;
pub mod trigger;
mod ui;
pub mod workload;
