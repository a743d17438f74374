//! Finds how each column of a file is spelled, from all of its values. Where two readings fit, it says what to set.

use anyhow::{Result, bail};
use arrow_schema::Field;
use datakit_spec::Decimal;

use super::{Kind, Spelling};

const SET_SEPARATOR: &str = "set the Store's spec.connection.decimal_separator";

pub struct Survey {
    columns: Vec<Column>,
    /// Spreadsheets write semicolons where a comma is the decimal separator.
    has_semicolons: bool,
}

struct Column {
    name: String,
    /// None if there is nothing to find out.
    kind: Option<Kind>,
    /// For each reading: the first line that no other fits.
    proofs: [Option<u64>; 2],
    /// The first line that both fit, with different values.
    doubt: Option<u64>,
    /// For each reading: whether it gives a number that is not whole.
    has_fractions: [bool; 2],
    has_commas: bool,
}

fn readings(kind: Kind) -> [Spelling; 2] {
    match kind {
        Kind::Integer | Kind::Number => [Spelling::DecimalPoint, Spelling::DecimalComma],
        Kind::Date => [Spelling::DayFirst, Spelling::MonthFirst],
        Kind::Time => [Spelling::Clock, Spelling::Clock],
    }
}

impl Survey {
    /// Each column comes with whether the settings say how it is spelled.
    pub fn new<'a>(columns: impl Iterator<Item = (&'a Field, bool)>, delimiter: u8) -> Survey {
        let column = |(field, is_given): (&Field, bool)| Column {
            name: field.name().clone(),
            kind: Kind::of(field).filter(|_| !is_given),
            proofs: [None; 2],
            doubt: None,
            has_fractions: [false; 2],
            has_commas: false,
        };
        Survey { columns: columns.map(column).collect(), has_semicolons: delimiter == b';' }
    }

    pub fn add<'a>(&mut self, line: u64, cells: impl Iterator<Item = Option<&'a [u8]>>) {
        for (column, cell) in self.columns.iter_mut().zip(cells) {
            if let (Some(kind), Some(Ok(text))) = (column.kind, cell.map(str::from_utf8)) {
                column.add(kind, line, text.trim());
            }
        }
    }

    /// One for each column. The lines before `first_unsent` have been read with a decimal point already.
    pub fn finish(&self, first_unsent: u64) -> Result<Vec<Option<Spelling>>> {
        let numbers = || self.columns.iter().filter(|it| matches!(it.kind, Some(Kind::Integer | Kind::Number)));
        let proven = [0, 1].map(|reading| numbers().any(|column| column.proofs[reading].is_some()));
        let spelling = |column: &Column| -> Result<Option<Spelling>> {
            let Some(kind) = column.kind else { return Ok(None) };
            let spelling = readings(kind)[column.reading(kind, proven, self.has_semicolons)?].clone();
            if let Some(line) = column.doubt.filter(|line| spelling == Spelling::DecimalComma && *line < first_unsent) {
                bail!(
                    "{}: it seemed to have a decimal point, and later lines have a comma; {SET_SEPARATOR}",
                    column.at(line)
                );
            }
            Ok(Some(spelling))
        };
        self.columns.iter().map(spelling).collect()
    }
}

impl Column {
    fn at(&self, line: u64) -> String {
        format!("line {line}, column {:?}", self.name)
    }

    fn add(&mut self, kind: Kind, line: u64, text: &str) {
        let values = readings(kind).map(|reading| reading.read(text));
        match &values {
            [Some(_), None] => self.proofs[0] = self.proofs[0].or(Some(line)),
            [None, Some(_)] => self.proofs[1] = self.proofs[1].or(Some(line)),
            [first, second] if first != second => self.doubt = self.doubt.or(Some(line)),
            _ => {}
        }
        self.has_commas |= text.contains(',');
        for (has_fractions, value) in self.has_fractions.iter_mut().zip(&values) {
            *has_fractions |= value.as_deref().and_then(Decimal::parse).is_some_and(|it| it.scaled(0).is_none());
        }
    }

    /// An index into [`readings`]. `proven` says which of a number's the file's columns have shown.
    fn reading(&self, kind: Kind, proven: [bool; 2], has_semicolons: bool) -> Result<usize> {
        let line = match (self.proofs, self.doubt) {
            ([Some(first), Some(second)], _) if kind == Kind::Date => {
                bail!("{}: the day comes first, but on line {second} the month does; correct one", self.at(first))
            }
            ([Some(first), Some(second)], _) => {
                bail!("{}: it has a decimal point, but line {second} has a decimal comma; correct one", self.at(first))
            }
            ([None, Some(_)], _) => return Ok(1),
            ([Some(_), None], _) | (_, None) => return Ok(0),
            (_, Some(line)) => line,
        };
        if kind == Kind::Date {
            bail!(
                "{}: the day may come first, or the month; set the Store's spec.connection.date_format, such as \
                 %d/%m/%Y or %m/%d/%Y",
                self.at(line)
            );
        }
        let is_integer = kind == Kind::Integer;
        let usual = usize::from(has_semicolons);
        match proven {
            [true, false] => Ok(0),
            [false, true] if self.has_commas || is_integer => Ok(1),
            [false, false] if is_integer && !self.has_fractions[usual] && self.has_fractions[1 - usual] => Ok(usual),
            [false, false] if !(self.has_commas || (is_integer && has_semicolons)) => Ok(0),
            _ => bail!("{}: its separator may be a decimal one, or one of thousands; {SET_SEPARATOR}", self.at(line)),
        }
    }
}

#[cfg(test)]
mod tests {
    use datakit_connector::text::declared_field;

    use super::{Spelling::*, *};

    fn spelling(type_: &str, delimiter: u8, values: &[&str], first_unsent: u64) -> Option<Spelling> {
        let field = declared_field("c", type_, false).unwrap();
        let mut survey = Survey::new([(&field, false)].into_iter(), delimiter);
        for (line, value) in (2..).zip(values) {
            survey.add(line, [Some(value.as_bytes())].into_iter());
        }
        survey.finish(first_unsent).ok().map(|mut found| found.remove(0).unwrap())
    }

    #[test]
    fn a_column_is_read_only_where_one_reading_fits() {
        let cases: [(&str, u8, &[&str], Option<Spelling>); 10] = [
            ("decimal", b';', &["1.234", "1,5"], Some(DecimalComma)),
            ("decimal", b',', &["1,234", "1.5"], Some(DecimalPoint)),
            ("decimal", b';', &["1,234"], None),
            ("decimal", b';', &["1,5", "1.5"], None),
            ("integer", b',', &["1,234"], Some(DecimalPoint)),
            ("integer", b';', &["1.234"], Some(DecimalComma)),
            ("integer", b';', &["1.000"], None),
            ("date", b',', &["01/02/2024", "01/13/2024"], Some(MonthFirst)),
            ("date", b',', &["01/02/2024", "2024-01-13"], None),
            ("date", b',', &["13/01/2024", "01/13/2024"], None),
        ];
        for (type_, delimiter, values, expected) in cases {
            assert_eq!(spelling(type_, delimiter, values, 0), expected, "{values:?}");
        }
    }

    #[test]
    fn rows_that_were_sent_under_another_reading_fail_the_file() {
        assert_eq!(spelling("decimal", b';', &["1.234", "1,5"], 3), None);
        assert_eq!(spelling("decimal", b';', &["1234", "1,5"], 3), Some(DecimalComma));
    }
}
