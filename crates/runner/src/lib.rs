//! What runs in a pod: the engine with every built-in connector, and what a user's own image is given.

mod allocator;
mod command;
mod commit_log;
mod dbt;
mod launch;
mod log;
mod prepare;
mod registry;
mod verification;

pub use self::{allocator::tune_allocator, command::Arguments, prepare::for_local_program, registry::REGISTRY};
