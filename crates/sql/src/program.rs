//! An expression as a tree of functions.

use std::cmp::Ordering;

use jiff::tz::TimeZone;
use regex::Regex;

use crate::{Type, Value, fraction::Rounding};

/// An expression whose columns have been found, and whose types agree.
#[derive(Clone, Debug)]
pub struct Program {
    /// What it gives.
    pub type_: Type,
    pub(crate) step: Step,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Column(usize),
    Literal(Value<'static>),
    Call(Function, Vec<Program>),
}

/// Operators too.
#[derive(Clone, Debug)]
pub(crate) enum Function {
    And,
    Or,
    Not,
    IsNull,
    Is(bool),
    /// It holds if the first is to the second in one of these ways.
    Compare(&'static [Ordering]),
    IsDistinct,
    In,
    Between,
    /// Pairs of a condition and a result, and then the result for when none holds.
    Case,
    /// Likewise after an operand, with values for conditions.
    CaseOf,
    Coalesce,
    NullIf,
    /// The least or the greatest.
    Extreme(Ordering),
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Negate,
    Absolute,
    Round(Rounding),
    Cast(Target),
    /// The operator, to which null is null. The function takes it for no text.
    Join,
    Concat,
    Lower,
    Upper,
    Length,
    Trim {
        start: bool,
        end: bool,
    },
    Substring,
    Left,
    Right,
    Replace,
    SplitPart,
    StartsWith,
    EndsWith,
    Position,
    Matches(Regex),
    Truncate(&'static str),
    Extract(&'static str),
    AtZone(TimeZone),
}

/// What a value is cast to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Target {
    /// Of so many bits.
    Integer(u32),
    /// With its precision and scale.
    Decimal(Option<(u32, u32)>),
    Double,
    Plain(Type),
}

/// Something that is true of a column in every row that a condition holds for.
#[derive(Debug)]
pub struct Bound<'a> {
    /// As [`Program::column`] was given it.
    pub column: usize,
    /// It is to one of the values in one of these ways.
    pub orderings: Vec<Ordering>,
    /// None is null.
    pub values: Vec<&'a Value<'static>>,
}

impl Program {
    /// The value of one column, which is known by `index` when a row is evaluated.
    pub fn column(index: usize, type_: Type) -> Program {
        Program { type_, step: Step::Column(index) }
    }

    /// Its canonical text.
    pub fn into_text(self) -> Program {
        match self.type_ {
            Type::Text | Type::Other => self,
            _ => Program { type_: Type::Text, step: Step::Call(Function::Cast(Target::Plain(Type::Text)), vec![self]) },
        }
    }

    /// True where both are.
    pub fn and(self, other: Program) -> Program {
        Program { type_: Type::Boolean, step: Step::Call(Function::And, vec![self, other]) }
    }

    /// The indexes of the columns that it reads. One may come twice.
    pub fn columns(&self) -> Vec<usize> {
        match &self.step {
            Step::Column(index) => vec![*index],
            Step::Literal(_) => Vec::new(),
            Step::Call(_, arguments) => arguments.iter().flat_map(Program::columns).collect(),
        }
    }

    /// Those of a condition that can be told without evaluating anything.
    pub fn bounds(&self) -> Vec<Bound<'_>> {
        use Ordering::{Equal, Greater, Less};
        let Step::Call(function, arguments) = &self.step else { return Vec::new() };
        let found = match (function, arguments.as_slice()) {
            (Function::And, _) => return arguments.iter().flat_map(Program::bounds).collect(),
            (Function::Compare(orderings), [left, right]) => {
                let reversed = orderings.iter().map(|it| it.reverse()).collect();
                vec![left.bound(orderings.to_vec(), [right]), right.bound(reversed, [left])]
            }
            (Function::In, [column, values @ ..]) => vec![column.bound(vec![Equal], values)],
            (Function::Between, [column, low, high]) => {
                vec![column.bound(vec![Equal, Greater], [low]), column.bound(vec![Less, Equal], [high])]
            }
            _ => Vec::new(),
        };
        found.into_iter().flatten().collect()
    }

    fn bound<'a>(&self, orderings: Vec<Ordering>, values: impl IntoIterator<Item = &'a Program>) -> Option<Bound<'a>> {
        let Step::Column(column) = self.step else { return None };
        let literal = |program: &'a Program| match &program.step {
            Step::Literal(value) if !matches!(value, Value::Null) => Some(value),
            _ => None,
        };
        Some(Bound { column, orderings, values: values.into_iter().map(literal).collect::<Option<_>>()? })
    }
}
