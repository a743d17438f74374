//! CSV from spreadsheets and database dumps: its quotes, nulls, numbers and dates.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::{assert_refused, lines, read};

fn column(values: &[&str]) -> String {
    let rows = values.iter().enumerate().map(|(id, value)| format!("{id};\"{value}\"\n"));
    format!("id;v\n{}", String::from_iter(rows))
}

/// The JSON of each value as text, so that its digits count.
fn read_column(type_: &str, values: &[&str], connection: Value) -> Vec<String> {
    let found = lines(&[("a.csv", column(values).as_bytes())], &format!("v {type_}"), connection).unwrap();
    found.iter().map(|line| line.split_once(r#""v":"#).unwrap().1.strip_suffix('}').unwrap().to_string()).collect()
}

#[test]
fn a_column_with_one_reading_is_read() {
    for (type_, values, connection, expected) in [
        ("decimal", vec!["1234,50", "1.234", "-1 000,5"], json!({}), "1234.50 1234 -1000.5"),
        ("float", vec!["1,234.5", "1,000"], json!({}), "1234.5 1000.0"),
        ("integer", vec!["1.234", "1.000"], json!({}), "1234 1000"),
        ("decimal", vec!["1,234"], json!({"decimal_separator": ","}), "1.234"),
        ("decimal", vec!["1.234"], json!({}), "1.234"),
        ("date", vec!["01.02.2024", "15.03.2024"], json!({}), r#""2024-02-01" "2024-03-15""#),
        ("date", vec!["1/2/2024", "3/15/2024"], json!({}), r#""2024-01-02" "2024-03-15""#),
        ("date", vec!["15 Mar 2024", "March 1, 2024"], json!({}), r#""2024-03-15" "2024-03-01""#),
        ("date", vec!["01/02/24"], json!({"date_format": "%d/%m/%y"}), r#""2024-02-01""#),
        ("timestamp", vec!["3/15/2024 1:05 PM"], json!({}), r#""2024-03-15T13:05:00""#),
        ("integer", vec!["NULL", "7"], json!({"null_values": ["NULL"]}), "null 7"),
    ] {
        assert_eq!(read_column(type_, &values, connection).join(" "), expected, "{values:?}");
    }
}

#[test]
fn any_other_is_refused_with_what_would_settle_it() {
    for (schema, values, said) in [
        ("v decimal", vec!["1,234"], "decimal_separator"),
        ("v integer", vec!["1.000"], "decimal_separator"),
        ("v decimal", vec!["1,5", "1.5"], "decimal comma"),
        ("v date", vec!["01/02/2024"], "date_format"),
        ("v date", vec!["15.03.24"], "date_format"),
        ("v date", vec!["13/01/2024", "01/13/2024"], "the month does"),
        ("v integer", vec!["N/A"], "null_values"),
    ] {
        assert_refused(read("a.csv", column(&values), schema, json!({})), &["a.csv", r#"column "v""#, said]);
    }
}

#[test]
fn the_whole_file_decides_and_not_its_first_rows() {
    let dates = [vec!["01/02/2024"; 9000], vec!["13/02/2024"]].concat();
    let found = BTreeSet::from_iter(read_column("date", &dates, json!({})));
    assert_eq!(Vec::from_iter(found), [r#""2024-02-01""#, r#""2024-02-13""#]);
    let numbers = [vec!["1.234"; 9000], vec!["1,5"]].concat();
    assert_refused(read("a.csv", column(&numbers), "v decimal", json!({})), &["decimal_separator"]);
}

#[test]
fn two_delimiters_that_fit_are_not_guessed_between() {
    let content = "item;price, EUR\nnail;1,50\n";
    assert_refused(read("a.csv", content, "", json!({})), &["spec.connection.delimiter"]);
    let expected = json!([{"item": "nail", "price, EUR": "1,50"}]);
    assert_eq!(read("a.csv", content, "", json!({"delimiter": ";"})), expected);
    assert_eq!(read("a.csv", content, "item string", json!({})), expected);
}

#[test]
fn quotes_between_tabs() {
    for (cells, connection, expected) in [
        (vec!["\"Untitled", "plain", "12\""], json!({}), json!(["\"Untitled", "plain", "12\""])),
        (vec!["\"Blue\" is a colour"], json!({}), json!(["\"Blue\" is a colour"])),
        (vec!["\"a\""], json!({"quote": "none"}), json!(["\"a\""])),
        (vec!["\"two\nlines\"", r#""a ""b""""#, "\"\""], json!({}), json!(["two\nlines", "a \"b\"", ""])),
        (vec!["'a\tb'", "\""], json!({"quote": "'"}), json!(["a\tb", "\""])),
        (vec![r#""a \"b\" \\ C:\d""#], json!({"escape": "\\"}), json!([r#"a "b" \ C:\d"#])),
        (
            vec![r"\N", r"\\N", r"a\tb\nc"],
            json!({"quote": "none", "escape": "\\", "null_values": r"\N"}),
            json!([null, r"\N", "a\tb\nc"]),
        ),
    ] {
        let content = format!("id\tv\n1\t{}\n", cells.join("\n1\t"));
        let rows = expected.as_array().unwrap().iter().map(|value| json!({"id": "1", "v": value}));
        assert_eq!(read("a.tsv", content, "", connection), Value::Array(rows.collect()), "{cells:?}");
    }
}

#[test]
fn a_stray_quote_names_the_setting() {
    for (cell, said) in [(r#""a\"b""#, "escape"), (r#""a" b"#, "quote to none")] {
        assert_refused(read("a.csv", format!("id,v\n1,{cell}\n"), "", json!({})), &[said]);
    }
}

#[test]
fn with_no_header_the_inputs_schema_names_the_columns() {
    let headless =
        |content: &str, schema: &str| read("a.csv", content, schema, json!({"format_spec": {"skip_header": true}}));
    assert_eq!(headless("1,007\n", "id integer, zip string"), json!([{"id": 1, "zip": "007"}]));
    assert_eq!(headless("1,007\n", "column_1 integer"), json!([{"column_1": 1, "column_2": "007"}]));
    assert_refused(headless("1,007,x\n", "id integer, zip string"), &["the input's schema"]);
}
