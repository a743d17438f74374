use arrow_array::{Date32Array, Float64Array, StringArray, TimestampMicrosecondArray};
use arrow_schema::DataType;
use datakit_spec::Decimal;

use super::*;
use crate::plain::{text_of_cell, text_of_column};

fn read(declared: &str, text: &str) -> Option<String> {
    let field = declared_field("c", declared, false).unwrap();
    let column = parse(&field, &StringArray::from(vec![text])).ok()?;
    Some(text_of_cell(&field, &column, 0).unwrap().unwrap_or("null".into()))
}

#[test]
fn text_is_read_exactly_or_not_at_all() {
    let cases = [
        ("integer", " 1.0 ", Some("1")),
        ("integer", "1e3", Some("1000")),
        ("integer", "", Some("null")),
        ("integer", "1.5", None),
        ("integer", "1,000", None),
        ("integer", "9223372036854775808", None),
        ("string", "007", Some("007")),
        ("float", "0.1", Some("0.1")),
        ("float", "0.10000000000000001", Some("0.1")),
        ("float", "9007199254740993", None),
        ("float", "1e999", None),
        ("float", "1e-999", None),
        ("float", "-inf", Some("-Infinity")),
        ("decimal(5,2)", "-.5", Some("-0.50")),
        ("decimal(5,2)", "1.500", Some("1.50")),
        ("decimal(5,2)", "1.505", None),
        ("decimal(5,2)", "1000", None),
        ("decimal", "19.90", Some("19.90")),
        ("decimal", "19,90", None),
        ("boolean", "TRUE", Some("true")),
        ("date", "0044-03-15 BC", Some("0044-03-15 BC")),
        ("date", "20231-04-02", Some("20231-04-02")),
        ("date", "2024-02-03 00:00:00", Some("2024-02-03")),
        ("date", "2024-02-03 00:00:01", None),
        ("date", "2023-02-29", None),
        ("date", "01/02/2024", None),
        ("time", "24:00", Some("24:00:00")),
        ("time", "24:01", None),
        ("timestamp", "2024-02-03 04:05:06.7", Some("2024-02-03T04:05:06.700")),
        ("timestamp", "2024-02-03T04:05:06+01", None),
        ("timestamp", "2024-02-03T04:05:06.0000001", None),
        ("timestamptz", "2024-02-03T00:05:06+01:30", Some("2024-02-02T22:35:06Z")),
        ("timestamptz", "294276-12-31T23:59:59.999999Z", Some("294276-12-31T23:59:59.999999Z")),
        ("timestamptz", "-infinity", Some("-infinity")),
        ("json", "{", None),
        ("binary", "AP8=", Some("AP8=")),
    ];
    for (declared, text, expected) in cases {
        assert_eq!(read(declared, text).as_deref(), expected, "{text:?} as {declared}");
    }
}

#[test]
fn any_value_reads_back_from_its_text() {
    let mut random = fastrand::Rng::with_seed(11);
    let dates: Vec<_> = (0..3000).map(|_| random.i32(-i32::MAX..) >> random.u8(0..20)).collect();
    let instants: Vec<_> = (0..3000).map(|_| random.i64(-i64::MAX..) >> random.u8(0..20)).collect();
    let floats: Vec<_> = (0..3000).map(|_| f64::from_bits(random.u64(..))).filter(|it| !it.is_nan()).collect();
    let columns: [(&str, ArrayRef); 3] = [
        ("date", Arc::new(Date32Array::from(dates))),
        ("timestamptz", Arc::new(TimestampMicrosecondArray::from(instants).with_timezone("UTC"))),
        ("double", Arc::new(Float64Array::from(floats))),
    ];
    for (declared, column) in columns {
        let field = declared_field("c", declared, false).unwrap();
        let texts = text_of_column(&field, &column).unwrap();
        assert_eq!(&parse(&field, arrow_array::cast::as_string_array(&texts)).unwrap(), &column, "{declared}");
    }
}

#[test]
fn what_json_cannot_write_as_a_number_is_a_string() {
    let column: ArrayRef = Arc::new(Float64Array::from(vec![f64::NAN, f64::NEG_INFINITY, 1e300, -0.0]));
    let json = json_column(&Field::new("c", DataType::Float64, true), &column).unwrap();
    assert_eq!(json.as_ref(), &StringArray::from(vec!["\"NaN\"", "\"-Infinity\"", "1e300", "-0.0"]));
}

#[test]
fn decimals_compare_by_value() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut number = || {
        let (digits, zeros, exponent) = (random.i128(-30..30), random.usize(0..3), random.u32(0..4));
        (format!("{digits:03}.{}e-{exponent}", "0".repeat(zeros)), digits * 10i128.pow(3 - exponent))
    };
    for _ in 0..5000 {
        let ((a, a_thousandths), (b, b_thousandths)) = (number(), number());
        let (a, b) = (Decimal::parse(&a).unwrap(), Decimal::parse(&b).unwrap());
        assert_eq!(a.compare(&b), a_thousandths.cmp(&b_thousandths), "{a:?} {b:?}");
        assert_eq!(a.normal_form() == b.normal_form(), a_thousandths == b_thousandths);
        assert_eq!(a.bracket(1), [a_thousandths.div_euclid(100), -(-a_thousandths).div_euclid(100)], "{a:?}");
    }
}
