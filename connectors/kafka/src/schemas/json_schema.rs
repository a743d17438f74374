//! The members that a JSON Schema names. Messages are not validated against it.

use arrow_schema::DataType::*;
use serde_json::Value;

use super::{Member, connect};

/// A schema may refer to itself.
const DEEPEST: usize = 8;

pub fn describe(schema: &Value) -> Member {
    within(schema, schema, 0)
}

fn within(root: &Value, schema: &Value, depth: usize) -> Member {
    let is_null = |it: &&Value| **it == "null" || it["type"] == "null";
    let only = |choices: &Value| match Vec::from_iter(choices.as_array()?.iter().filter(|it| !is_null(it)))[..] {
        [only] => Some(only.clone()),
        _ => None,
    };
    let referred = schema["$ref"].as_str().and_then(|it| root.pointer(it.strip_prefix('#')?)).cloned();
    if depth > DEEPEST {
        return Member::named("json");
    } else if let Some(inner) = referred.or(only(&schema["oneOf"])).or(only(&schema["anyOf"])) {
        return within(root, &inner, depth + 1);
    } else if let Some(named) = connect::named(&schema["title"], &schema["connect.parameters"]) {
        return named;
    } else if let Some(primitive) = schema["connect.type"].as_str().and_then(connect::primitive) {
        return primitive;
    }
    let type_ = only(&schema["type"]).unwrap_or(schema["type"].clone());
    match (type_.as_str(), schema["format"].as_str(), schema["properties"].as_object()) {
        (Some("integer"), ..) => Member::of(Int64),
        (Some("number"), ..) => Member::of(Float64),
        (Some("boolean"), ..) => Member::of(Boolean),
        (Some("string"), Some("date-time"), _) => Member::timestamp(true),
        (Some("string"), Some("date"), _) => Member::of(Date32),
        (Some("string"), ..) => Member::named("string"),
        // The row of a change is the deepest record whose members count.
        (.., Some(properties)) if depth < DEEPEST / 2 => {
            Member::record(properties.iter().map(|(name, it)| within(root, it, depth + 1).called(name)).collect())
        }
        _ => Member::named("json"),
    }
}
