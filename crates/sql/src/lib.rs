//! The SQL of `where` and `expr`. It means the same for every source, and nothing in it overflows or rounds unasked.
//!
//! Text is parsed into an [`Expression`], which is checked against a table's columns to give a [`Program`].

mod check;
mod evaluate;
mod fraction;
mod moment;
mod program;
mod syntax;
#[cfg(test)]
mod tests;
mod value;

pub use self::{
    fraction::Fraction,
    program::{Bound, Program},
    syntax::{Expression, Mistake},
    value::{INFINITY, Type, Value},
};
