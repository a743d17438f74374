//! The value of a program for one row. A branch that is not taken is not evaluated, and so cannot fail.

use std::{borrow::Cow, cmp::Ordering};

use datakit_spec::calendar::DAY;

use crate::{
    Fraction, Program, Type, Value,
    fraction::Rounding,
    moment,
    program::{Function, Step, Target},
    value::{INFINITY, OVERFLOW, Outcome},
};

/// As large as any value that a connector carries.
const MAX_TEXT_BYTES: usize = 128 << 20;

/// Gives the value of a column, by its index.
pub type Row<'r, 'a> = dyn Fn(usize) -> Outcome<Value<'a>> + 'r;

impl Program {
    /// The error says what is wrong with the row's values, without quoting them.
    pub fn evaluate<'a>(&'a self, row: &Row<'_, 'a>) -> Outcome<Value<'a>> {
        match &self.step {
            Step::Column(index) => row(*index),
            Step::Literal(value) => Ok(value.borrowed()),
            Step::Call(function, arguments) => call(function, arguments, row),
        }
    }

    /// For a condition. Null does not hold.
    pub fn holds<'a>(&'a self, row: &Row<'_, 'a>) -> Outcome<bool> {
        Ok(truth(&self.evaluate(row)?) == Some(true))
    }
}

fn truth(value: &Value) -> Option<bool> {
    if let Value::Boolean(truth) = value { Some(*truth) } else { None }
}

/// `AND` if `decisive` is false, and `OR` if it is true.
fn logic<'a>(decisive: bool, truths: impl Iterator<Item = Outcome<Option<bool>>>) -> Outcome<Value<'a>> {
    let mut result = Ok(Value::Boolean(!decisive));
    for truth in truths {
        match truth {
            Ok(Some(truth)) if truth == decisive => return Ok(Value::Boolean(decisive)),
            Ok(Some(_)) => {}
            Ok(None) => result = result.map(|_| Value::Null),
            // Whichever is written first, one that settles it spares the row the other's failure.
            Err(problem) => result = Err(problem),
        }
    }
    result
}

/// The functions to which null means something. For the others, it gives null.
fn call<'a>(function: &'a Function, arguments: &'a [Program], row: &Row<'_, 'a>) -> Outcome<Value<'a>> {
    let value = |index: usize| arguments.get(index).map_or(Ok(Value::Null), |argument| argument.evaluate(row));
    let all = || arguments.iter().map(|argument| argument.evaluate(row));
    Ok(match function {
        Function::And | Function::Or => logic(matches!(function, Function::Or), all().map(|it| Ok(truth(&it?))))?,
        Function::IsNull => Value::Boolean(matches!(value(0)?, Value::Null)),
        Function::Is(wanted) => Value::Boolean(truth(&value(0)?) == Some(*wanted)),
        Function::Compare(orderings) => {
            value(0)?.compare(&value(1)?)?.map_or(Value::Null, |found| Value::Boolean(orderings.contains(&found)))
        }
        Function::IsDistinct => Value::Boolean(match (value(0)?, value(1)?) {
            (Value::Null, Value::Null) => false,
            (left, right) => left.compare(&right)? != Some(Ordering::Equal),
        }),
        Function::In => {
            let wanted = value(0)?;
            logic(true, all().skip(1).map(|it| Ok(wanted.compare(&it?)?.map(Ordering::is_eq))))?
        }
        Function::Between => {
            let middle = value(0)?;
            let tests =
                [middle.compare(&value(1)?)?.map(Ordering::is_ge), middle.compare(&value(2)?)?.map(Ordering::is_le)];
            logic(false, tests.into_iter().map(Ok))?
        }
        Function::Case | Function::CaseOf => {
            let first = usize::from(matches!(function, Function::CaseOf));
            let operand = if first == 0 { Value::Boolean(true) } else { value(0)? };
            let (branches, otherwise) = arguments[first..].as_chunks();
            for [test, result] in branches {
                if operand.compare(&test.evaluate(row)?)? == Some(Ordering::Equal) {
                    return result.evaluate(row);
                }
            }
            otherwise.first().map_or(Ok(Value::Null), |result| result.evaluate(row))?
        }
        Function::Coalesce => all().find(|it| !matches!(it, Ok(Value::Null))).unwrap_or(Ok(Value::Null))?,
        Function::NullIf => match value(0)? {
            first if first.compare(&value(1)?)? == Some(Ordering::Equal) => Value::Null,
            first => first,
        },
        Function::Extreme(wanted) => all().try_fold(Value::Null, |best, next| {
            let next = next?;
            let is_better = matches!(best, Value::Null) || next.compare(&best)? == Some(*wanted);
            Outcome::Ok(if is_better { next } else { best })
        })?,
        Function::Concat => {
            let texts =
                all().zip(arguments).map(|(value, argument)| Ok(value?.into_text(argument.type_)?.unwrap_or_default()));
            Value::Text(texts.collect::<Outcome<String>>()?.into())
        }
        _ => {
            let values = [value(0)?, value(1)?, value(2)?];
            match values[..arguments.len()].iter().any(|value| matches!(value, Value::Null)) {
                true => Value::Null,
                false => strict(function, arguments, values)?,
            }
        }
    })
}

/// The arguments that were not given are null.
fn strict<'a>(
    function: &Function,
    arguments: &[Program],
    [first, second, third]: [Value<'a>; 3],
) -> Outcome<Value<'a>> {
    let type_ = arguments[0].type_;
    Ok(match (function, first) {
        (Function::Not, first) => Value::Boolean(truth(&first) == Some(false)),
        (Function::Cast(target), first) => cast(first, type_, *target)?,
        (Function::Join, first) => {
            let [left, right] = [first.into_text(type_)?, second.into_text(arguments[1].type_)?];
            Value::Text(left.unwrap_or_default() + right.unwrap_or_default())
        }
        (_, Value::Text(text)) => of_text(function, &text, &second, &third)?,
        (_, Value::Nanoseconds(time)) => {
            of_time(function, time, [type_, arguments[arguments.len() - 1].type_], &second)?
        }
        (_, first) => of_numbers(function, &first, &second)?,
    })
}

fn of_numbers(function: &Function, first: &Value, second: &Value) -> Outcome<Value<'static>> {
    const BY_ZERO: &str = "it divides by zero; guard the divisor with nullif or CASE";
    let result = match (function, first, second) {
        (Function::Round(_), Value::Float(number), _) if !number.is_finite() => return Ok(Value::Float(*number)),
        (Function::Round(rounding), ..) => {
            let digits = if matches!(second, Value::Null) { 0 } else { second.whole()?.clamp(-99, 99) };
            first.exact()?.rounded(digits as i32, *rounding)
        }
        (Function::Negate, Value::Exact(number), _) => number.negated(),
        (Function::Absolute, Value::Exact(number), _) => number.absolute(),
        (Function::Negate, ..) => return Ok(Value::Float(-first.double()?)),
        (Function::Absolute, ..) => return Ok(Value::Float(first.double()?.abs())),
        (_, Value::Exact(left), Value::Exact(right)) => match function {
            Function::Add => left.plus(*right),
            Function::Subtract => right.negated().and_then(|right| left.plus(right)),
            Function::Multiply => left.times(*right),
            _ if right.is_zero() => return Err(BY_ZERO.into()),
            Function::Divide => left.over(*right),
            _ => left.remainder(*right),
        },
        _ => {
            let (left, right) = (first.double()?, second.double()?);
            let result = match function {
                Function::Add => left + right,
                Function::Subtract => left - right,
                Function::Multiply => left * right,
                _ if right == 0.0 => return Err(BY_ZERO.into()),
                Function::Divide => left / right,
                _ => left % right,
            };
            let vanishes = matches!(function, Function::Multiply | Function::Divide) && result == 0.0;
            let is_ordinary = |number: f64| number.is_finite() && number != 0.0;
            if (result.is_infinite() || vanishes) && is_ordinary(left) && is_ordinary(right) {
                return Err("the result is outside the range of a double".into());
            }
            return Ok(Value::Float(result));
        }
    };
    Ok(Value::Exact(result.ok_or(OVERFLOW)?))
}

fn of_text(function: &Function, text: &str, second: &Value, third: &Value) -> Outcome<Value<'static>> {
    fn given<'v>(value: &'v Value) -> Option<&'v str> {
        if let Value::Text(text) = value { Some(text) } else { None }
    }
    let other = given(second).unwrap_or_default();
    let length = || text.chars().count() as i64;
    // From the character `start`, counted from 0, to before `end`.
    let part =
        |start: i64, end: i64| String::from_iter(text.chars().take(end.max(0) as usize).skip(start.max(0) as usize));
    let number = |number: i64| Ok(Value::Exact(i128::from(number).into()));
    Ok(Value::Text(Cow::Owned(match function {
        Function::Matches(pattern) => return Ok(Value::Boolean(pattern.is_match(text))),
        Function::StartsWith => return Ok(Value::Boolean(text.starts_with(other))),
        Function::EndsWith => return Ok(Value::Boolean(text.ends_with(other))),
        Function::Length => return number(length()),
        Function::Position => return number(text.find(other).map_or(0, |at| text[..at].chars().count() as i64 + 1)),
        Function::Lower => text.to_lowercase(),
        Function::Upper => text.to_uppercase(),
        Function::Trim { start, end } => {
            let goes = |character: char| given(second).unwrap_or(" ").contains(character);
            let text = if *start { text.trim_start_matches(goes) } else { text };
            if *end { text.trim_end_matches(goes) } else { text }.into()
        }
        Function::Substring => {
            let start = second.whole()?.saturating_sub(1);
            match third {
                Value::Null => part(start, i64::MAX),
                count if count.whole()? < 0 => return Err("the length of a substring is negative".into()),
                count => part(start, start.saturating_add(count.whole()?)),
            }
        }
        Function::Left => second.whole().map(|count| part(0, if count < 0 { length() + count } else { count }))?,
        Function::Right => second
            .whole()
            .map(|count| part(if count < 0 { count.saturating_neg() } else { length() - count }, i64::MAX))?,
        Function::Replace if other.is_empty() => text.into(),
        Function::Replace => {
            let replacement = given(third).unwrap_or_default();
            if text.matches(other).count() * replacement.len() > MAX_TEXT_BYTES {
                return Err(format!("the text would be over the limit of {} MiB", MAX_TEXT_BYTES >> 20).into());
            }
            text.replace(other, replacement)
        }
        _ => {
            let parts = if other.is_empty() { vec![text] } else { text.split(other).collect() };
            let index = match third.whole()? {
                0 => return Err("the parts of split_part are counted from 1".into()),
                from_end @ ..0 => parts.len() as i64 + from_end,
                position => position - 1,
            };
            usize::try_from(index).ok().and_then(|index| parts.get(index).copied()).unwrap_or_default().into()
        }
    })))
}

/// `types` are those of the first and the last argument.
fn of_time(function: &Function, time: i128, types: [Type; 2], second: &Value) -> Outcome<Value<'static>> {
    let sign = if matches!(function, Function::Subtract) { -1 } else { 1 };
    Ok(Value::Nanoseconds(match (function, second) {
        (Function::Extract(part), _) => return moment::extract(time, part).map(Value::Exact),
        (Function::Truncate(unit), _) => moment::truncate(time, unit)?,
        (Function::AtZone(zone), _) => moment::at_zone(time, types[0] == Type::Instant, zone)?,
        (_, Value::Nanoseconds(length)) if types[1] == Type::Interval => moment::shift(time, sign * length)?,
        (_, Value::Nanoseconds(other)) if time.abs().max(other.abs()) == INFINITY => {
            return Err("an infinite date cannot be subtracted".into());
        }
        (_, Value::Nanoseconds(other)) => return Ok(Value::Exact(((time - other) / DAY).into())),
        (_, days) => moment::shift(time, sign * i128::from(days.whole()?) * DAY)?,
    }))
}

fn cast(value: Value, from: Type, target: Target) -> Outcome<Value> {
    let to = if let Target::Plain(type_) = target { type_ } else { Type::Number };
    let value = match value {
        _ if to == Type::Text => return Ok(value.into_text(from)?.map_or(Value::Null, Value::Text)),
        // Its digits may be too many to be exact.
        Value::Text(text)
            if target == Target::Double
                && let Some(number) = datakit_spec::Decimal::exact_double(text.trim()) =>
        {
            Value::Float(number)
        }
        Value::Text(text) => Value::parse(&text, to)?,
        Value::Boolean(truth) if to == Type::Number => Value::Exact(i128::from(truth).into()),
        other => other,
    };
    Ok(match (target, value) {
        (Target::Double, number) => Value::Float(number.double()?),
        (Target::Integer(bits), number) => match i128::from(number.whole()?) {
            whole if (-1 << (bits - 1)..1 << (bits - 1)).contains(&whole) => Value::Exact(whole.into()),
            _ => return Err(format!("the number does not fit in {bits} bits; cast it to bigint").into()),
        },
        (Target::Decimal(None), number) => Value::Exact(number.exact()?),
        (Target::Decimal(Some((digits, scale))), number) => {
            let number = number.exact()?;
            let scaled = number.rounded(scale as i32, Rounding::TowardZero).ok_or(OVERFLOW)?;
            let limit = Fraction::from(10i128.pow(digits - scale));
            if number.compare(scaled) != Some(Ordering::Equal) {
                return Err(format!("the number has over {scale} digits after the point; use round").into());
            }
            if scaled.absolute().and_then(|size| size.compare(limit)) != Some(Ordering::Less) {
                return Err(format!("the number does not fit in decimal({digits},{scale}); widen the cast").into());
            }
            Value::Exact(scaled)
        }
        (Target::Plain(Type::Date), Value::Nanoseconds(time)) => Value::Nanoseconds(moment::truncate(time, "day")?),
        (Target::Plain(Type::Time), Value::Nanoseconds(time)) if from.is_moment() => match time.abs() {
            INFINITY => Value::Null,
            _ => Value::Nanoseconds(time.rem_euclid(DAY)),
        },
        (_, value) => value,
    })
}
