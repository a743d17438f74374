//! An entry of `partitionBy`: a column, or for Iceberg a function of one.

use std::fmt;

/// What a partition's value is, of a column's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    /// The value itself.
    Identity,
    /// Years since 1970.
    Year,
    /// Months since 1970.
    Month,
    /// Days since 1970.
    Day,
    /// Hours since 1970.
    Hour,
    /// A hash, among so many.
    Bucket(u32),
    /// So many characters of a text, or a number rounded down to a multiple.
    Truncate(u32),
}

/// Such as `country`, `day(created_at)` or `bucket(16, id)`.
#[derive(Clone, Debug, PartialEq)]
pub struct Term {
    /// Its name.
    pub column: String,
    /// Of that column.
    pub function: Function,
}

impl Function {
    /// `size` is for those that take one. Spark's plurals do too.
    pub fn named(name: &str, size: Option<u32>) -> Option<Function> {
        Some(match (name.trim().to_lowercase().trim_end_matches('s'), size) {
            ("identity", None) => Function::Identity,
            ("year", None) => Function::Year,
            ("month", None) => Function::Month,
            ("day", None) => Function::Day,
            ("hour", None) => Function::Hour,
            ("bucket", Some(size @ 1..=0x7fff_ffff)) => Function::Bucket(size),
            ("truncate", Some(size @ 1..=0x7fff_ffff)) => Function::Truncate(size),
            _ => return None,
        })
    }

    /// The reverse of [`named`](Self::named).
    pub fn name(self) -> (&'static str, Option<u32>) {
        match self {
            Function::Identity => ("identity", None),
            Function::Year => ("year", None),
            Function::Month => ("month", None),
            Function::Day => ("day", None),
            Function::Hour => ("hour", None),
            Function::Bucket(size) => ("bucket", Some(size)),
            Function::Truncate(size) => ("truncate", Some(size)),
        }
    }
}

impl Term {
    /// For messages.
    pub const FUNCTIONS: &str = "year(c), month(c), day(c), hour(c), bucket(N, c) or truncate(N, c)";

    /// A column as it is.
    pub fn identity(column: &str) -> Term {
        Term { column: column.into(), function: Function::Identity }
    }

    /// Any text that is no function is the name of a column. The size may come first, as in Spark, or last, as in Trino.
    pub fn parse(text: &str) -> Term {
        let call = || {
            let (name, arguments) = text.strip_suffix(')')?.split_once('(')?;
            let size = |text: &str| text.trim().parse().ok();
            let first = arguments.split_once(',').and_then(|(first, column)| Some((size(first)?, column)));
            let last = arguments.rsplit_once(',').and_then(|(column, last)| Some((size(last)?, column)));
            let (size, column) = first.or(last).map_or((None, arguments), |(size, column)| (Some(size), column));
            Some(Term { column: column.trim().into(), function: Function::named(name, size)? })
        };
        call().unwrap_or_else(|| Term::identity(text))
    }
}

impl fmt::Display for Term {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.function.name() {
            ("identity", _) if Term::parse(&self.column) == *self => out.write_str(&self.column),
            (name, None) => write!(out, "{name}({})", self.column),
            (name, Some(size)) => write!(out, "{name}({size}, {})", self.column),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_one_usual_form() {
        for (text, column, usual) in [
            ("country", "country", "country"),
            ("DAYS( at )", "at", "day(at)"),
            ("bucket(16, id)", "id", "bucket(16, id)"),
            ("bucket(id,16)", "id", "bucket(16, id)"),
            ("bucket(0, id)", "bucket(0, id)", "bucket(0, id)"),
            ("price (net)", "price (net)", "price (net)"),
            ("identity(day(x))", "day(x)", "identity(day(x))"),
        ] {
            let term = Term::parse(text);
            assert_eq!((term.column.as_str(), term.to_string().as_str()), (column, usual));
            assert_eq!(Term::parse(usual), term);
        }
    }
}
