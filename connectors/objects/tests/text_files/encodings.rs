//! A Store's `encoding`, and files that agree or disagree with it.

use encoding_rs::SHIFT_JIS;
use serde_json::{Value, json};

use crate::{assert_refused, read, utf_16be, utf_16le};

const MARKED: &str = "\u{feff}a\né\n";

fn read_as(encoding: &str, content: impl AsRef<[u8]>) -> Value {
    read("a.csv", content, "", json!({"encoding": encoding}))
}

#[test]
fn an_encoding_that_is_set_is_obeyed() {
    assert_eq!(read_as("utf-16le", utf_16le("一,b\n1,2\n")), json!([{"一": "1", "b": "2"}]));
    assert_eq!(read_as("utf-16be", utf_16be("一,b\n1,2\n")), json!([{"一": "1", "b": "2"}]));
    assert_eq!(read_as("sjis", SHIFT_JIS.encode("名,b\n1,2\n").0), json!([{"名": "1", "b": "2"}]));
}

#[test]
fn an_encoding_that_is_set_is_obeyed_where_utf_8_would_do() {
    assert_eq!(read_as("windows-1252", "a\né\n"), json!([{"a": "Ã©"}]));
}

#[test]
fn a_byte_order_mark_may_agree_with_the_encoding() {
    for (encoding, content) in
        [("utf-8", MARKED.as_bytes().to_vec()), ("utf-16le", utf_16le(MARKED)), ("utf-16be", utf_16be(MARKED))]
    {
        assert_eq!(read_as(encoding, content), json!([{"a": "é"}]), "{encoding}");
    }
}

#[test]
fn a_file_that_contradicts_the_encoding_is_refused() {
    for (encoding, content, cause) in [
        ("windows-1252", MARKED.as_bytes().to_vec(), "byte-order mark says UTF-8"),
        ("utf-16le", utf_16be(MARKED), "byte-order mark says UTF-16BE"),
        ("sjis", b"a\n\x81\n".to_vec(), "is not Shift_JIS"),
    ] {
        assert_refused(read_as(encoding, content), &["a.csv", cause, "spec.connection.encoding"]);
    }
}
