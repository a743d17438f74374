//! From text to a tree, by way of `sqlparser`. All that the evaluator does not know is refused here.

use std::{
    cmp::Ordering::{Equal, Greater, Less},
    fmt,
};

use datakit_spec::alternatives;
use jiff::tz::TimeZone;
use regex::RegexBuilder;
use sqlparser::{
    ast::{
        self, BinaryOperator, CastKind, CeilFloorKind, DataType, DateTimeField, Expr, FunctionArg, FunctionArgExpr,
        FunctionArguments, InTarget, Spanned, TrimWhereField, UnaryOperator,
    },
    dialect::PostgreSqlDialect,
    parser::{Parser, ParserError},
    tokenizer::{Location, Token},
};

use crate::{
    Type, Value,
    fraction::Rounding,
    moment,
    program::{Function, Target},
};

const MAX_BYTES: usize = 16 << 10;
const MAX_DEPTH: usize = 100;
const MAX_PATTERN_BYTES: usize = 1 << 20;

/// Functions whose value is not that of their arguments alone.
const CHANGING: [&str; 16] = [
    "now",
    "today",
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "clock_timestamp",
    "statement_timestamp",
    "transaction_timestamp",
    "random",
    "rand",
    "uuid",
    "gen_random_uuid",
    "nextval",
    "current_user",
];

/// Each with the fewest and the most arguments that it takes.
const FUNCTIONS: [(&str, Function, usize, usize); 25] = [
    ("abs", Function::Absolute, 1, 1),
    ("btrim", Function::Trim { start: true, end: true }, 1, 2),
    ("ceiling", Function::Round(Rounding::Up), 1, 1),
    ("char_length", Function::Length, 1, 1),
    ("coalesce", Function::Coalesce, 1, usize::MAX),
    ("concat", Function::Concat, 1, usize::MAX),
    ("ends_with", Function::EndsWith, 2, 2),
    ("greatest", Function::Extreme(Greater), 1, usize::MAX),
    ("least", Function::Extreme(Less), 1, usize::MAX),
    ("left", Function::Left, 2, 2),
    ("length", Function::Length, 1, 1),
    ("lower", Function::Lower, 1, 1),
    ("ltrim", Function::Trim { start: true, end: false }, 1, 2),
    ("mod", Function::Remainder, 2, 2),
    ("nullif", Function::NullIf, 2, 2),
    ("replace", Function::Replace, 3, 3),
    ("right", Function::Right, 2, 2),
    ("round", Function::Round(Rounding::Nearest), 1, 2),
    ("rtrim", Function::Trim { start: false, end: true }, 1, 2),
    ("split_part", Function::SplitPart, 3, 3),
    ("starts_with", Function::StartsWith, 2, 2),
    ("strpos", Function::Position, 2, 2),
    ("substr", Function::Substring, 2, 3),
    ("trunc", Function::Round(Rounding::TowardZero), 1, 2),
    ("upper", Function::Upper, 1, 1),
];

/// What is wrong with an expression, and where.
#[derive(Clone, Debug, PartialEq)]
pub struct Mistake {
    /// With the fix.
    pub message: String,
    at: Location,
}

impl fmt::Display for Mistake {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.at {
            Location { line: 0, .. } => out.write_str(&self.message),
            Location { line: 1, column } => write!(out, "at character {column}: {}", self.message),
            Location { line, column } => write!(out, "in line {line}, at character {column}: {}", self.message),
        }
    }
}

impl std::error::Error for Mistake {}

/// An expression that has been parsed. Its columns are only names so far.
#[derive(Clone, Debug)]
pub struct Expression {
    at: Location,
    pub(crate) node: Node,
}

#[derive(Clone, Debug)]
pub(crate) enum Node {
    Column(String),
    Literal(Value<'static>, Type),
    Call(Function, Vec<Expression>),
}

impl Expression {
    /// One expression, and nothing after it.
    pub fn parse(text: &str) -> Result<Expression, Mistake> {
        if text.len() > MAX_BYTES {
            let message = format!("it is over the limit of {} KiB; use a view or spec.query", MAX_BYTES >> 10);
            return Err(Mistake { message, at: Location::empty() });
        }
        let mut parser = Parser::new(&PostgreSqlDialect {}).try_with_sql(text).map_err(syntax_error)?;
        let parsed = parser.parse_expr().map_err(syntax_error)?;
        let next = parser.peek_token();
        if next.token != Token::EOF {
            return Err(Mistake {
                message: format!("expected an operator or the end, found: {next}"),
                at: next.span.start,
            });
        }
        Expression::read(&parsed, 0)
    }

    /// The names of the columns that it reads. One may come twice.
    pub fn columns(&self) -> Vec<&str> {
        match &self.node {
            Node::Column(name) => vec![name],
            Node::Literal(..) => Vec::new(),
            Node::Call(_, arguments) => arguments.iter().flat_map(Expression::columns).collect(),
        }
    }

    pub(crate) fn mistake(&self, message: impl Into<String>) -> Mistake {
        Mistake { message: message.into(), at: self.at }
    }

    fn read(parsed: &Expr, depth: usize) -> Result<Expression, Mistake> {
        if depth > MAX_DEPTH {
            let message = format!("it has over {MAX_DEPTH} operators in a row; use IN for a list of values");
            return Err(Mistake { message, at: Location::empty() });
        }
        let (shape, is_negated) = match parsed {
            Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => {
                return Expression::read(inner, depth + 1);
            }
            _ => (shape(parsed).map_err(|message| Mistake { message, at: start(parsed) })?, is_negated(parsed)),
        };
        let node = match shape {
            Shape::Leaf(node) => node,
            Shape::Call(function, arguments) => {
                let arguments = arguments.into_iter().map(|argument| Expression::read(argument, depth + 1));
                Node::Call(function, arguments.collect::<Result<_, _>>()?)
            }
        };
        let at = start(parsed);
        let read = Expression { at, node };
        Ok(if is_negated { Expression { at, node: Node::Call(Function::Not, vec![read]) } } else { read })
    }
}

/// A chain of operators may be long, and to find its whole span would go through all of it.
fn start(mut parsed: &Expr) -> Location {
    while let Expr::BinaryOp { left: first, .. } | Expr::Cast { expr: first, .. } = parsed {
        parsed = first;
    }
    parsed.span().start
}

fn syntax_error(error: ParserError) -> Mistake {
    let text = match error {
        ParserError::TokenizerError(text) | ParserError::ParserError(text) => text,
        ParserError::RecursionLimitExceeded => "it is nested too deeply".into(),
    };
    let (message, place) = text.rsplit_once(" at Line: ").unwrap_or((&text, ""));
    let place = place.split_once(", Column: ").and_then(|(line, column)| line.parse().ok().zip(column.parse().ok()));
    let message = message.replacen("Expected:", "expected", 1).replace("found: EOF", "found its end");
    Mistake { message, at: place.map_or(Location::empty(), Location::from) }
}

enum Shape<'a> {
    Leaf(Node),
    Call(Function, Vec<&'a Expr>),
}

fn is_negated(parsed: &Expr) -> bool {
    use BinaryOperator::{PGRegexNotIMatch, PGRegexNotMatch};
    match parsed {
        Expr::In { negated, .. } | Expr::Between { negated, .. } => *negated,
        Expr::Like { negated, .. } | Expr::ILike { negated, .. } => *negated,
        Expr::BinaryOp { op, .. } => matches!(op, PGRegexNotMatch | PGRegexNotIMatch),
        Expr::IsNotNull(_) | Expr::IsNotTrue(_) | Expr::IsNotFalse(_) | Expr::IsNotDistinctFrom(..) => true,
        _ => false,
    }
}

fn shape(parsed: &Expr) -> Result<Shape<'_>, String> {
    const WHOLE: CeilFloorKind = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
    let literal = |value, type_| Ok(Shape::Leaf(Node::Literal(value, type_)));
    let (function, arguments): (_, Vec<&Expr>) = match parsed {
        Expr::Identifier(name) => return Ok(Shape::Leaf(Node::Column(name.value.clone()))),
        Expr::CompoundIdentifier(_) => return Err("name the column without its table".into()),
        Expr::Value(value) => {
            return match &value.value {
                ast::Value::Null => literal(Value::Null, Type::Unknown),
                ast::Value::Boolean(value) => literal(Value::Boolean(*value), Type::Boolean),
                ast::Value::Number(text, _) => literal(Value::number(text)?, Type::Number),
                _ => literal(Value::Text(quoted(parsed)?.to_string().into()), Type::Text),
            };
        }
        Expr::TypedString(typed) => {
            let text = typed.value.value.clone().into_string().unwrap_or_default();
            let Target::Plain(type_) = target(&typed.data_type)? else { return Err("write the number bare".into()) };
            return literal(
                if type_ == Type::Text { Value::Text(text.into()) } else { Value::parse(&text, type_)? },
                type_,
            );
        }
        Expr::Interval(interval) => return literal(Value::Nanoseconds(length(interval)?), Type::Interval),
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => (Function::Not, vec![expr]),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => (Function::Negate, vec![expr]),
        Expr::BinaryOp { left, op, right } => return operator(left, op, right),
        Expr::IsNull(value) | Expr::IsNotNull(value) => (Function::IsNull, vec![value]),
        Expr::IsTrue(value) | Expr::IsNotTrue(value) => (Function::Is(true), vec![value]),
        Expr::IsFalse(value) | Expr::IsNotFalse(value) => (Function::Is(false), vec![value]),
        Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
            (Function::IsDistinct, vec![left, right])
        }
        Expr::In { expr, target: InTarget::List(list), .. } => {
            (Function::In, [&**expr].into_iter().chain(list).collect())
        }
        Expr::Between { expr, low, high, .. } => (Function::Between, vec![expr, low, high]),
        Expr::Like { any: false, expr, pattern, escape_char, .. }
        | Expr::ILike { any: false, expr, pattern, escape_char, .. } => {
            let escape = escape_char.as_deref().map_or(Ok("\\"), quoted)?.chars().next();
            (matcher(&like(quoted(pattern)?, escape)?, matches!(parsed, Expr::ILike { .. }))?, vec![expr])
        }
        Expr::Case { operand, conditions, else_result, .. } => {
            let branches = conditions.iter().flat_map(|branch| [&branch.condition, &branch.result]);
            let function = if operand.is_some() { Function::CaseOf } else { Function::Case };
            (function, operand.as_deref().into_iter().chain(branches).chain(else_result.as_deref()).collect())
        }
        Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, format: None } => {
            (Function::Cast(target(data_type)?), vec![expr])
        }
        Expr::AtTimeZone { timestamp, time_zone } => {
            let zone = TimeZone::get(quoted(time_zone)?).map_err(|_| "name a zone such as 'Europe/Oslo'")?;
            (Function::AtZone(zone), vec![timestamp])
        }
        Expr::Extract { field, expr, .. } => {
            (Function::Extract(one_of(&field.to_string(), &moment::PARTS)?), vec![expr])
        }
        Expr::Floor { expr, field } if *field == WHOLE => (Function::Round(Rounding::Down), vec![expr]),
        Expr::Ceil { expr, field } if *field == WHOLE => (Function::Round(Rounding::Up), vec![expr]),
        Expr::Position { expr, r#in } => (Function::Position, vec![r#in, expr]),
        Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => {
            (Function::Substring, [&**expr, from].into_iter().chain(substring_for.as_deref()).collect())
        }
        Expr::Trim { trim_where, trim_what, expr, trim_characters } => {
            let characters = trim_what.as_deref().or(trim_characters.iter().flatten().next());
            let [start, end] =
                [TrimWhereField::Trailing, TrimWhereField::Leading].map(|other| *trim_where != Some(other));
            (Function::Trim { start, end }, [&**expr].into_iter().chain(characters).collect())
        }
        Expr::Function(function) => return call(function),
        _ => return Err("this is not among the expressions of where and expr; use a view or spec.query".into()),
    };
    Ok(Shape::Call(function, arguments))
}

fn operator<'a>(left: &'a Expr, operator: &BinaryOperator, right: &'a Expr) -> Result<Shape<'a>, String> {
    use BinaryOperator::*;
    let function = match operator {
        And => Function::And,
        Or => Function::Or,
        Eq => Function::Compare(&[Equal]),
        NotEq => Function::Compare(&[Less, Greater]),
        Lt => Function::Compare(&[Less]),
        LtEq => Function::Compare(&[Less, Equal]),
        Gt => Function::Compare(&[Greater]),
        GtEq => Function::Compare(&[Equal, Greater]),
        Plus => Function::Add,
        Minus => Function::Subtract,
        Multiply => Function::Multiply,
        Divide => Function::Divide,
        Modulo => Function::Remainder,
        StringConcat => Function::Join,
        PGRegexMatch | PGRegexNotMatch => return Ok(Shape::Call(matcher(quoted(right)?, false)?, vec![left])),
        PGRegexIMatch | PGRegexNotIMatch => return Ok(Shape::Call(matcher(quoted(right)?, true)?, vec![left])),
        _ => return Err(format!("there is no operator {operator}; use a view or spec.query")),
    };
    Ok(Shape::Call(function, vec![left, right]))
}

fn call(call: &ast::Function) -> Result<Shape<'_>, String> {
    let name = call.name.to_string().to_lowercase();
    if CHANGING.contains(&name.as_str()) {
        return Err(format!(
            "{name} changes between runs, so rows that were copied would go out of date; write a fixed value"
        ));
    }
    fn plain(argument: &FunctionArg) -> Option<&Expr> {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument { Some(value) } else { None }
    }
    let arguments: Option<Vec<_>> = match &call.args {
        FunctionArguments::List(list) if call.over.is_none() && call.filter.is_none() && list.clauses.is_empty() => {
            list.args.iter().map(plain).collect()
        }
        _ => None,
    };
    let known = FUNCTIONS.into_iter().find(|(known, ..)| *known == name);
    match (name.as_str(), known, arguments.unwrap_or_default().as_slice()) {
        ("date_trunc", _, [unit, time]) => {
            Ok(Shape::Call(Function::Truncate(one_of(quoted(unit)?, moment::UNITS)?), vec![time]))
        }
        ("date_part", _, [part, time]) => {
            Ok(Shape::Call(Function::Extract(one_of(quoted(part)?, &moment::PARTS)?), vec![time]))
        }
        ("date", _, [time]) => Ok(Shape::Call(Function::Cast(Target::Plain(Type::Date)), vec![time])),
        (_, Some((_, function, fewest, most)), arguments) if (fewest..=most).contains(&arguments.len()) => {
            Ok(Shape::Call(function, arguments.into()))
        }
        ("date_trunc" | "date_part" | "date", ..) | (_, Some(_), _) => {
            Err(format!("{name} has the wrong number of arguments"))
        }
        _ => Err(format!("there is no function {name}; use a view or spec.query")),
    }
}

fn quoted(parsed: &Expr) -> Result<&str, String> {
    match parsed {
        Expr::Value(value) if let ast::Value::SingleQuotedString(text) = &value.value => Ok(text),
        _ => Err("this takes text that is written out, in single quotes".into()),
    }
}

fn one_of(given: &str, known: &[&'static str]) -> Result<&'static str, String> {
    let found = known.iter().find(|it| it.eq_ignore_ascii_case(given));
    found.copied().ok_or_else(|| format!("{given} is no part of a time; use {}", alternatives(known.iter().copied())))
}

/// Of `INTERVAL '2 days'` or `INTERVAL '2' DAY`.
fn length(interval: &ast::Interval) -> Result<i128, String> {
    let field = interval.leading_field.as_ref().map(|field| format!(" {field}")).unwrap_or_default();
    let text = format!("{}{field}", quoted(&interval.value)?).to_lowercase();
    let parts = text.split_once(' ').filter(|_| interval.last_field.is_none());
    let length = parts.and_then(|(count, unit)| {
        Some(i128::from(count.parse::<i32>().ok()?) * moment::length(unit.trim().trim_end_matches('s'))?)
    });
    length.ok_or("write a whole number of weeks, days, hours, minutes or seconds, as in INTERVAL '2 days'".into())
}

fn target(type_: &DataType) -> Result<Target, String> {
    let written = type_.to_string().to_lowercase();
    let (name, parameters) = written.trim_end_matches(')').split_once('(').unwrap_or((&written, ""));
    let numbers = Vec::from_iter(parameters.split(',').map_while(|number| number.trim().parse::<u32>().ok()));
    Ok(match (name, numbers.as_slice()) {
        ("decimal" | "numeric", []) if parameters.is_empty() => Target::Decimal(None),
        ("decimal" | "numeric", [digits @ 1..=38]) if !parameters.contains(',') => Target::Decimal(Some((*digits, 0))),
        ("decimal" | "numeric", [digits @ 1..=38, scale]) if scale <= digits => {
            Target::Decimal(Some((*digits, *scale)))
        }
        _ if !parameters.is_empty() => {
            return Err(format!("a cast to {written} could cut the value; leave out the size"));
        }
        ("smallint" | "int2", _) => Target::Integer(16),
        ("integer" | "int" | "int4", _) => Target::Integer(32),
        ("bigint" | "int8", _) => Target::Integer(64),
        ("double" | "double precision" | "float" | "float8", _) => Target::Double,
        ("text" | "string" | "varchar", _) => Target::Plain(Type::Text),
        ("boolean" | "bool", _) => Target::Plain(Type::Boolean),
        ("date", _) => Target::Plain(Type::Date),
        ("timestamp" | "timestamp without time zone", _) => Target::Plain(Type::Timestamp),
        ("timestamptz" | "timestamp with time zone", _) => Target::Plain(Type::Instant),
        ("time", _) => Target::Plain(Type::Time),
        ("uuid", _) => Target::Plain(Type::Uuid),
        _ => {
            return Err(format!(
                "there is no cast to {written}; use text, bigint, decimal, double, boolean, date, timestamp, time or uuid"
            ));
        }
    })
}

/// The regular expression for a pattern of `LIKE`.
fn like(pattern: &str, escape: Option<char>) -> Result<String, String> {
    let mut characters = pattern.chars();
    let mut translated = String::from("^");
    while let Some(character) = characters.next() {
        translated += &match character {
            _ if Some(character) == escape => {
                regex::escape(&characters.next().ok_or("the pattern ends in its escape character")?.to_string())
            }
            '%' => ".*".into(),
            '_' => ".".into(),
            other => regex::escape(&other.to_string()),
        };
    }
    Ok(translated + "$")
}

fn matcher(pattern: &str, ignores_case: bool) -> Result<Function, String> {
    let mut builder = RegexBuilder::new(pattern);
    let built = builder.case_insensitive(ignores_case).dot_matches_new_line(true).size_limit(MAX_PATTERN_BYTES).build();
    let last_line = |error: regex::Error| error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
    built.map(Function::Matches).map_err(|error| format!("the pattern cannot be used: {}", last_line(error)))
}
