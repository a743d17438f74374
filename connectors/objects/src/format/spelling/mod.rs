//! Numbers and dates as people and spreadsheets spell them, rewritten as canonical text.

mod date;
mod number;
mod survey;

use arrow_array::{StringArray, builder::StringBuilder};
use arrow_schema::Field;
use datakit_connector::{RowError, types};

pub use self::survey::Survey;
use super::Options;

/// How one column of one file is spelled.
#[derive(Clone, Debug, PartialEq)]
pub enum Spelling {
    DecimalPoint,
    DecimalComma,
    DayFirst,
    MonthFirst,
    /// As the setting `date_format` says.
    DateFormat(String),
    /// A time, which may have AM or PM.
    Clock,
}

/// The types that have more than one spelling.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer,
    Number,
    Date,
    Time,
}

impl Kind {
    fn of(field: &Field) -> Option<Kind> {
        match types::name(field) {
            "integer" => Some(Kind::Integer),
            "float" | "decimal" => Some(Kind::Number),
            "date" | "timestamp" => Some(Kind::Date),
            "time" => Some(Kind::Time),
            _ => None,
        }
    }
}

impl Spelling {
    /// What the settings say of a column. JSON has its own way to write a number.
    pub fn given(field: &Field, options: &Options, is_csv: bool) -> Option<Spelling> {
        match Kind::of(field)? {
            Kind::Integer | Kind::Number if is_csv => {
                options.has_decimal_comma.map(|it| if it { Spelling::DecimalComma } else { Spelling::DecimalPoint })
            }
            Kind::Date => options.date_format.clone().map(Spelling::DateFormat),
            _ => None,
        }
    }

    /// None if the text is not spelled so.
    fn read(&self, text: &str) -> Option<String> {
        match self {
            Spelling::DecimalPoint => number::read(text, '.'),
            Spelling::DecimalComma => number::read(text, ','),
            Spelling::DayFirst => date::read(text, true),
            Spelling::MonthFirst => date::read(text, false),
            Spelling::DateFormat(format) => date::read_as(format, text),
            Spelling::Clock => Some(date::clock(text)),
        }
    }

    /// What is not spelled so is left for the parser to take or refuse.
    pub fn rewrite(&self, texts: &StringArray) -> Result<StringArray, RowError> {
        let mut rewritten = StringBuilder::new();
        for (row, text) in texts.iter().enumerate() {
            let read = text.and_then(|text| self.read(text.trim()));
            if read.is_none() && *self == Spelling::DecimalComma && text.is_some_and(|text| text.contains('.')) {
                return Err(RowError::new(row, "the value is not a number with a decimal comma; correct it"));
            }
            rewritten.append_option(read.as_deref().or(text));
        }
        Ok(rewritten.finish())
    }
}

/// The end of the message for a value that does not parse: the setting that may read it.
pub fn advice(field: &Field, text: &str, is_csv: bool) -> &'static str {
    let is_null_word = !text.contains(|it: char| it.is_ascii_digit());
    match Kind::of(field) {
        _ if is_csv && is_null_word => ". If it stands for null, list it in the Store's spec.connection.null_values",
        Some(Kind::Date) => ". To read it, set the Store's spec.connection.date_format, such as %d/%m/%y",
        Some(Kind::Integer | Kind::Number) if is_csv && text.contains(['.', ',']) => {
            ". The Store's spec.connection.decimal_separator says how numbers are written"
        }
        _ => "",
    }
}
