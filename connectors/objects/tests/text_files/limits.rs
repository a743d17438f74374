//! Small files that unpack to more than memory holds.

use serde_json::json;

use crate::{assert_refused, gzip, read, zstandard};

#[test]
fn an_object_of_endless_members_is_refused_at_the_limit_on_columns() {
    let content = [gzip("{"), gzip(&r#""a":1,"#.repeat(100_000)).repeat(300)].concat();
    assert_refused(read("a.json.gz", content, "", json!({})), &["over 1600 columns"]);
}

#[test]
fn an_endless_value_is_refused_at_the_limit() {
    for (name, start) in [("bad.csv.zst", "a\n\""), ("bad.json.zst", r#"{"a": ""#)] {
        let content = [zstandard(start), zstandard(&"x".repeat(1 << 20)).repeat(20_000)].concat();
        assert_refused(read(name, content, "", json!({})), &["over the limit of 128 MiB"]);
    }
}
