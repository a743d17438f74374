//! Changes of a column's type that keep every value, or fail.

use anyhow::Result;
use arrow_array::{ArrayRef, cast::AsArray};
use arrow_schema::{
    DataType::{self, *},
    Field,
};
use datakit_spec::calendar;

pub use crate::cast::cast;
use crate::{RowError, plain, text, types};

/// How a column gets from one type to another.
#[derive(Clone, Debug, PartialEq)]
pub enum Conversion {
    /// It stays as it is.
    Keep,
    /// By [`cast`].
    Cast(DataType),
    /// To canonical text.
    Text,
    /// From canonical text.
    Parse(DataType),
    /// From a plugin's text to the type of this field. Blank text is no value of any such type.
    Read(Box<Field>),
}

impl Conversion {
    /// What `field` becomes.
    pub fn field(&self, field: &Field) -> Field {
        let to = match self {
            Conversion::Keep => return field.clone(),
            Conversion::Cast(to) | Conversion::Parse(to) => to.clone(),
            Conversion::Text => Utf8,
            Conversion::Read(typed) => return types::retyped(field, typed),
        };
        types::retyped(field, &Field::new("", to, true))
    }

    /// `field` describes `column`.
    pub fn apply(&self, field: &Field, column: &ArrayRef) -> Result<ArrayRef> {
        match self {
            Conversion::Keep => Ok(column.clone()),
            Conversion::Cast(to) => cast(column, to),
            Conversion::Text => plain::text_of_column(field, column),
            Conversion::Parse(_) => Ok(text::parse(&self.field(field), column.as_string())?),
            Conversion::Read(typed) => read(typed, &cast(column, &Utf8)?),
        }
    }
}

fn read(typed: &Field, texts: &ArrayRef) -> Result<ArrayRef> {
    let (texts, type_) = (texts.as_string::<i32>(), types::name(typed));
    // The rows may go to another plugin, which knows no special values.
    let is_refused = |text: &str| match typed.data_type() {
        _ if text.is_empty() => true,
        Decimal128(..) => text == "NaN",
        Time64(_) => text.starts_with("24:"),
        _ => type_ == "interval" && !calendar::is_interval(text),
    };
    if let Some(row) = texts.iter().position(|text| text.is_some_and(|text| is_refused(text.trim()))) {
        let problem = format!("the value is no {type_}; correct it, or declare the column as string");
        return Err(RowError::new(row, problem).into());
    }
    Ok(text::parse(typed, texts)?)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{
        BinaryArray, Date32Array, Decimal128Array, FixedSizeBinaryArray, TimestampSecondArray,
        types::{Float64Type, TimestampMicrosecondType},
    };
    use arrow_schema::{TimeUnit::Microsecond, extension::EXTENSION_TYPE_NAME_KEY};

    use super::*;
    use crate::{
        fit::{Fit, fit},
        special,
    };

    fn field(type_: DataType) -> Field {
        Field::new("c", type_, true)
    }

    fn extension(name: &str, storage: DataType) -> Field {
        field(storage).with_metadata([(EXTENSION_TYPE_NAME_KEY, name)])
    }

    #[test]
    fn values_become_text_and_lose_their_extension() {
        let uuid = FixedSizeBinaryArray::try_from_iter([[0xab; 16]].into_iter()).unwrap();
        let instant = TimestampSecondArray::from(vec![0]).with_timezone("Europe/Paris");
        let cases: [(&str, ArrayRef, &str); 3] = [
            ("uuid", Arc::new(uuid), "abababab-abab-abab-abab-abababababab"),
            ("json", Arc::new(BinaryArray::from_vec(vec![b"{}"])), "{}"),
            ("other", Arc::new(instant), "1970-01-01T00:00:00Z"),
        ];
        for (name, column, text) in cases {
            let source = extension(name, column.data_type().clone());
            let Fit::Lossless(conversion) = fit(&source, "string") else { panic!("{name}") };
            assert_eq!(conversion.field(&source), field(Utf8));
            assert_eq!(conversion.apply(&source, &column).unwrap().as_string::<i32>().value(0), text);
        }
    }

    #[test]
    fn special_values_stay_what_they_are_or_are_refused() {
        let nan: ArrayRef =
            Arc::new(Decimal128Array::from(vec![1, special::DECIMAL_NAN]).with_data_type(Decimal128(5, 0)));
        assert!(cast(&nan, &Float64).unwrap().as_primitive::<Float64Type>().value(1).is_nan());
        assert_eq!(cast(&nan, &Int64).unwrap_err().downcast::<RowError>().unwrap().row, 1);
        let dates =
            |days: i32| cast(&(Arc::new(Date32Array::from(vec![days])) as ArrayRef), &Timestamp(Microsecond, None));
        assert_eq!(dates(i32::MAX).unwrap().as_primitive::<TimestampMicrosecondType>().value(0), i64::MAX);
        assert!(dates(i32::MAX - 1).is_err());
    }
}
