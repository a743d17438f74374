//! What the operator and the CLI both ask of a cluster, or must know to reach it.

pub mod proxy;
pub mod version;
