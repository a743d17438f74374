//! Which types each function takes and gives.

use crate::{
    Expression, Mistake, Program, Type, Value,
    program::{Function, Step, Target},
    syntax::Node,
};

/// Gives what a name stands for, or why there is no such column.
pub type Lookup<'a> = dyn Fn(&str) -> Result<Program, String> + 'a;

impl Expression {
    /// For a `where`.
    pub fn check_condition(&self, lookup: &Lookup) -> Result<Program, Mistake> {
        match self.check(lookup)? {
            program @ Program { type_: Type::Boolean | Type::Unknown, .. } => Ok(program),
            Program { type_, .. } => {
                Err(self.mistake(format!("this is {type_}, and no condition; compare it with something")))
            }
        }
    }

    /// For the `expr` of a column of the `declared` type.
    pub fn check_column(&self, lookup: &Lookup, declared: &str) -> Result<Program, Mistake> {
        let mut program = self.check(lookup)?;
        let wanted = Type::declared(declared);
        adapt(&mut program, wanted).map_err(|message| self.mistake(message))?;
        let found = program.type_;
        match wanted {
            Type::Other | Type::Unknown => Err(self.mistake(format!("no expression gives the type {declared}"))),
            Type::Text if found != Type::Other => Ok(program),
            Type::Timestamp | Type::Instant if found.is_moment() => Ok(program),
            _ if found == wanted || found == Type::Unknown => Ok(program),
            _ => Err(self.mistake(format!("this is {found}, and the column is declared as {declared}; add a CAST"))),
        }
    }

    fn check(&self, lookup: &Lookup) -> Result<Program, Mistake> {
        let (function, given) = match &self.node {
            Node::Column(name) => return lookup(name).map_err(|message| self.mistake(message)),
            Node::Literal(value, type_) => return Ok(Program { type_: *type_, step: Step::Literal(value.clone()) }),
            Node::Call(function, given) => (function, given),
        };
        let programs = given.iter().map(|argument| argument.check(lookup)).collect::<Result<_, _>>()?;
        let mut arguments = Arguments { given, programs };
        let type_ = arguments.result(function)?;
        let program = Program { type_, step: Step::Call(function.clone(), arguments.programs) };
        // With no column in it, it is a literal that a source can be told, or a mistake that shows before any run.
        match program.columns().is_empty() {
            true => {
                let value = program.evaluate(&|_| Ok(Value::Null)).map_err(|problem| self.mistake(problem))?;
                let value = match value {
                    Value::Text(text) => Value::Text(text.into_owned().into()),
                    Value::Null => Value::Null,
                    Value::Boolean(value) => Value::Boolean(value),
                    Value::Exact(number) => Value::Exact(number),
                    Value::Float(number) => Value::Float(number),
                    Value::Nanoseconds(time) => Value::Nanoseconds(time),
                };
                Ok(Program { type_, step: Step::Literal(value) })
            }
            false => Ok(program),
        }
    }
}

/// Text that is written out stands for a date, a time or a uuid where one is wanted.
fn adapt(program: &mut Program, wanted: Type) -> Result<(), String> {
    if let Step::Literal(Value::Text(text)) = &program.step
        && program.type_ == Type::Text
        && (wanted.is_moment() || matches!(wanted, Type::Time | Type::Uuid))
    {
        let value = Value::parse(text, wanted)?;
        let has_time = matches!(value, Value::Nanoseconds(time) if crate::moment::truncate(time, "day") != Ok(time));
        let type_ = if wanted == Type::Date && has_time { Type::Timestamp } else { wanted };
        *program = Program { type_, step: Step::Literal(value) };
    }
    Ok(())
}

struct Arguments<'a> {
    given: &'a [Expression],
    programs: Vec<Program>,
}

impl Arguments<'_> {
    fn result(&mut self, function: &Function) -> Result<Type, Mistake> {
        use Function::*;
        use Type::{Boolean, Number, Text};
        let all = 0..self.programs.len();
        Ok(match function {
            And | Or | Not | Is(_) => self.expect(&[Boolean, Boolean]).map(|()| Boolean)?,
            IsNull => Boolean,
            Compare(_) | IsDistinct | In | Between => self.unite(all).map(|_| Boolean)?,
            Coalesce | NullIf | Extreme(_) => self.unite(all)?,
            Case | CaseOf => {
                let first = usize::from(matches!(function, CaseOf));
                let (tests, results): (Vec<_>, Vec<_>) =
                    (first..all.end).partition(|index| (index - first) % 2 == 0 && index + 1 < all.end);
                match function {
                    Case => tests.into_iter().try_for_each(|index| self.expect_one(index, Boolean))?,
                    _ => drop(self.unite([0].into_iter().chain(tests))?),
                }
                self.unite(results)?
            }
            Add | Subtract => self.sum(matches!(function, Subtract))?,
            Multiply | Divide | Remainder | Negate | Absolute | Round(_) => {
                self.expect(&[Number, Number]).map(|()| Number)?
            }
            Cast(target) => self.cast(*target)?,
            Join | Concat => match all.into_iter().find(|index| self.programs[*index].type_ == Type::Other) {
                Some(index) => return Err(self.mismatch(index, Text)),
                None => Text,
            },
            Lower | Upper | Trim { .. } | Replace => self.expect(&[Text, Text, Text]).map(|()| Text)?,
            Substring | Left | Right => self.expect(&[Text, Number, Number]).map(|()| Text)?,
            SplitPart => self.expect(&[Text, Text, Number]).map(|()| Text)?,
            Length | Position => self.expect(&[Text, Text]).map(|()| Number)?,
            StartsWith | EndsWith | Matches(_) => self.expect(&[Text, Text]).map(|()| Boolean)?,
            Truncate(_) => self.moment()?,
            Extract(_) => self.moment().map(|_| Number)?,
            AtZone(_) if self.moment()? == Type::Instant => Type::Timestamp,
            AtZone(_) => Type::Instant,
        })
    }

    fn mismatch(&self, index: usize, wanted: Type) -> Mistake {
        let name = if let Node::Column(name) = &self.given[index].node { format!("{name:?}") } else { "this".into() };
        let found = self.programs[index].type_;
        self.given[index].mistake(format!("{name} is {found}, where {wanted} is needed; correct it, or add a CAST"))
    }

    fn expect_one(&self, index: usize, wanted: Type) -> Result<(), Mistake> {
        if [wanted, Type::Unknown].contains(&self.programs[index].type_) {
            Ok(())
        } else {
            Err(self.mismatch(index, wanted))
        }
    }

    fn expect(&self, wanted: &[Type]) -> Result<(), Mistake> {
        (0..self.programs.len()).zip(wanted).try_for_each(|(index, wanted)| self.expect_one(index, *wanted))
    }

    fn moment(&self) -> Result<Type, Mistake> {
        let found = self.programs[0].type_;
        if found.is_moment() { Ok(found) } else { self.expect_one(0, Type::Timestamp).map(|()| found) }
    }

    /// The one type that these arguments are to have.
    fn unite(&mut self, indexes: impl IntoIterator<Item = usize>) -> Result<Type, Mistake> {
        let mut indexes = Vec::from_iter(indexes);
        // Literals go by the others.
        indexes.sort_by_key(|index| matches!(self.programs[*index].step, Step::Literal(_)));
        let (mut common, mut has_unknown_column) = (Type::Unknown, false);
        for index in indexes {
            adapt(&mut self.programs[index], common).map_err(|message| self.given[index].mistake(message))?;
            let Program { type_, step } = &self.programs[index];
            let is_literal = matches!(step, Step::Literal(_));
            has_unknown_column |= *type_ == Type::Unknown && !is_literal;
            common = match (common, *type_) {
                (_, Type::Other) => return Err(self.mismatch(index, Type::Text)),
                // Beside a column of any type, it may yet be a date.
                (Type::Unknown, Type::Text) if is_literal && has_unknown_column => Type::Unknown,
                (Type::Unknown, found) | (found, Type::Unknown) => found,
                (Type::Date, found) if found.is_moment() => found,
                (common, Type::Instant) if common.is_moment() => Type::Instant,
                (common, found) if common == found || (common.is_moment() && found.is_moment()) => common,
                _ => return Err(self.mismatch(index, common)),
            };
        }
        Ok(common)
    }

    fn sum(&self, is_difference: bool) -> Result<Type, Mistake> {
        Ok(match (self.programs[0].type_, self.programs[1].type_) {
            (Type::Unknown, _) | (_, Type::Unknown) => Type::Unknown,
            (Type::Date, Type::Number) => Type::Date,
            (Type::Date, Type::Date) if is_difference => Type::Number,
            (Type::Date, Type::Interval) => Type::Timestamp,
            (moment, _) if moment.is_moment() => self.expect_one(1, Type::Interval).map(|()| moment)?,
            _ => self.expect(&[Type::Number, Type::Number]).map(|()| Type::Number)?,
        })
    }

    fn cast(&self, target: Target) -> Result<Type, Mistake> {
        let to = if let Target::Plain(type_) = target { type_ } else { Type::Number };
        let from = self.programs[0].type_;
        let is_possible = match (from, to) {
            (Type::Other, _) => false,
            (Type::Unknown | Type::Text, _) | (_, Type::Text) | (Type::Boolean, Type::Number) => true,
            (Type::Timestamp | Type::Instant, Type::Time) => true,
            _ => from == to || (from.is_moment() && to.is_moment()),
        };
        if is_possible {
            Ok(to)
        } else {
            Err(self.given[0].mistake(format!("this is {from}, which cannot be cast to {to}")))
        }
    }
}
