//! For tests: the checks that every connector passes, and a connector in memory that can fail at any call.

pub mod memory;
mod subject;
mod suite;

pub use self::{
    subject::{Abilities, End, Subject},
    suite::{check, check_source},
};
