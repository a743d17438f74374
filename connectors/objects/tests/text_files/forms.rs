//! The many forms in which the same rows are saved.

use encoding_rs::WINDOWS_1252;
use serde_json::{Value, json};

use crate::{gzip, lines, read, utf_16be, utf_16le, zstandard};

const SCHEMA: &str = "id integer, zip_code string, name string";
const CSV: &str = "id,zip_code,name\n1,00123,\"Å, b\"\n2,,\"\"\n";
const SEMICOLONS: &str = "id;zip_code;name\n1;00123;Å, b\n2;;\"\"\n";
const LINES: &str = r#"{"id": 1, "zip_code": "00123", "name": "Å, b"}
{"id": 2, "zip_code": null, "name": ""}
"#;

fn rows() -> Value {
    json!([{"id": 1, "zip_code": "00123", "name": "Å, b"}, {"id": 2, "zip_code": null, "name": ""}])
}

/// The forms that any text may take, and then `more`.
fn forms(text: &str, more: Vec<(&'static str, String)>) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{text}");
    let mut forms = vec![
        ("utf-16", utf_16le(&marked)),
        ("utf-16-be", utf_16be(&marked)),
        ("gzip", [gzip(&text[..9]), gzip(&text[9..])].concat()),
        ("zstd", zstandard(text)),
    ];
    let texts = [
        ("clean", text.to_string()),
        ("two-boms", format!("\u{feff}{marked}")),
        ("bom", marked),
        ("crlf", text.replace('\n', "\r\n")),
        ("cr", text.replace('\n', "\r")),
        ("no-last-line-end", text.trim_end().to_string()),
        ("empty-lines", format!("\n{}", text.replace('\n', "\n\n"))),
    ];
    forms.extend(texts.into_iter().chain(more).map(|(form, text)| (form, text.into_bytes())));
    forms
}

#[test]
fn csv_in_any_form() {
    let more = vec![
        ("semicolons", SEMICOLONS.to_string()),
        ("tabs", SEMICOLONS.replace(';', "\t")),
        ("pipes", SEMICOLONS.replace(';', "|")),
        ("sep-line", format!("sep=;\n{SEMICOLONS}")),
        ("empty-rows", CSV.replace("\n2", "\n,,\n2") + ",,\n"),
        ("empty-columns", CSV.replace('\n', ",,\n")),
        ("spaced", "id, zip_code, \"name\"\n1, 00123, \"Å, b\"\n2, , \"\"\n".to_string()),
        ("spaced-header", CSV.replace("id,zip_code,name", " id , zip_code,name ")),
    ];
    let mut as_text = rows();
    as_text[0]["id"] = json!("1");
    as_text[1]["id"] = json!("2");
    for (form, content) in forms(CSV, more) {
        assert_eq!(read("a.csv", &content, SCHEMA, json!({})), rows(), "{form}");
        assert_eq!(read("a.csv", &content, "", json!({})), as_text, "{form}");
    }
}

#[test]
fn csv_in_forms_that_need_a_schema() {
    for (form, content) in [
        ("title", format!("Customers, 2024\n\n{CSV}")),
        ("padded-title", format!("Customers;;\nExported;today;\n;;\n{SEMICOLONS}")),
        ("other-case", CSV.replace("id,zip_code,name", "ID,Zip Code,NAME")),
        ("whole-float", CSV.replace("\n1,", "\n1.0,")),
    ] {
        assert_eq!(read("a.csv", content, SCHEMA, json!({})), rows(), "{form}");
    }
}

#[test]
fn json_in_any_form() {
    let rows = rows();
    let indented = |value: &Value| format!("{value:#}").replace('Å', r"\u00c5");
    let more = vec![
        ("array", indented(&rows)),
        ("indented", [indented(&rows[0]), indented(&rows[1])].join("\n")),
        ("absent-member", LINES.replace(r#""zip_code": null, "#, "")),
    ];
    for (form, content) in forms(LINES, more) {
        assert_eq!(read("a.json", &content, "", json!({})), rows, "{form}");
        assert_eq!(read("a.json", &content, SCHEMA, json!({})), rows, "{form}");
    }
}

#[test]
fn settings_say_what_cannot_be_told() {
    let text = format!("A title\n{}", SEMICOLONS.replace(';', "~"));
    let connection = json!({"encoding": "windows-1252", "delimiter": "~", "skip_rows": 1});
    assert_eq!(
        read("a.csv", WINDOWS_1252.encode(&text).0, "", connection),
        json!([{"id": "1", "zip_code": "00123", "name": "Å, b"}, {"id": "2", "zip_code": null, "name": ""}])
    );
}

#[test]
fn headers_of_files_are_united_whatever_their_case() {
    let files = [("a.csv", "id,Zip Code\n1,007\n".as_bytes()), ("b.csv", "zip_code;ID\n008;2\n".as_bytes())];
    assert_eq!(
        lines(&files, "", json!({})).unwrap(),
        [r#"{"id":"1","Zip Code":"007"}"#, r#"{"id":"2","Zip Code":"008"}"#]
    );
}

#[test]
fn json_numbers_keep_their_digits() {
    let content = r#"{"a": 9007199254740993, "b": 0.12345678901234567890123, "c": 1, "d": 1}
{"a": 0.5, "b": 1, "c": "x", "d": 2.5, "late": [1.10]}"#;
    assert_eq!(
        lines(&[("a.json", content.as_bytes())], "", json!({})).unwrap(),
        [
            r#"{"a":9007199254740993,"b":0.12345678901234567890123,"c":"1","d":1.0,"late":null}"#,
            r#"{"a":0.5,"b":1,"c":"x","d":2.5,"late":[1.10]}"#,
        ]
    );
}
