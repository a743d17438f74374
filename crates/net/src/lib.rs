//! What the operator and the CLI both need of the network: a cluster's proxy and version, and an HTTP server.

pub mod http;
pub mod proxy;
pub mod version;
