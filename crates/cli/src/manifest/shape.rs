//! Reads a YAML tree as its schema directs.
//!
//! What is wrong is reported and replaced by a blank of the right type, so that later checks still see the rest.

use std::fmt::Write;

use datakit_api::{JsonMap, Kind, limits::brief_list, validate::Problem};
use datakit_spec::Decimal;
use serde_json::Value;

use super::{
    misplaced, suggestion,
    yaml::{Content, Node},
};

/// What `kubectl get -o yaml` adds.
const SERVER_METADATA: [&str; 8] = [
    "uid",
    "resourceVersion",
    "generation",
    "creationTimestamp",
    "managedFields",
    "ownerReferences",
    "finalizers",
    "selfLink",
];

pub fn conform(kind: Kind, node: &Node, schema: &Value) -> (Value, Vec<Problem>) {
    let mut reader = Reader { kind, path: String::new(), problems: Vec::new() };
    (reader.value(node, schema), reader.problems)
}

struct Reader {
    kind: Kind,
    path: String,
    problems: Vec<Problem>,
}

impl Reader {
    fn report(&mut self, message: String) {
        let field = self.path.trim_start_matches('.').to_string();
        let code = match field.as_str() {
            "metadata" | "metadata.name" => Some("E001"),
            "spec.runtime" => Some("E002"),
            field if field.starts_with("spec.capabilities") => Some("E061"),
            _ => None,
        };
        self.problems.push(Problem { field, code, message });
    }

    fn within<T>(&mut self, step: std::fmt::Arguments, read: impl FnOnce(&mut Reader) -> T) -> T {
        let length = self.path.len();
        _ = self.path.write_fmt(step);
        let outcome = read(self);
        self.path.truncate(length);
        outcome
    }

    fn value(&mut self, node: &Node, schema: &Value) -> Value {
        let type_ = schema["type"].as_str().unwrap_or_default();
        let read = match (type_, &node.content) {
            ("object", Content::Map(_) | Content::Null) => Some(self.object(node, schema)),
            ("array", Content::List(items)) => {
                let item =
                    |(index, item)| self.within(format_args!("[{index}]"), |it| it.value(item, &schema["items"]));
                Some(items.iter().enumerate().map(item).collect())
            }
            ("string", Content::Plain(text) | Content::Quoted(text)) => Some(self.choice(text, schema)),
            ("integer", Content::Plain(text)) => integer(text).map(Value::from),
            ("boolean", Content::Plain(text)) => boolean(text).map(Value::from),
            ("number", _) => Some(node.to_value()).filter(Value::is_number),
            ("", Content::Plain(text)) if schema.get("x-kubernetes-preserve-unknown-fields").is_some() => {
                Some(scalar(text))
            }
            // A port or a quantity: Kubernetes takes `1` and `"0.5"`, but not `0.5`.
            ("", Content::Plain(text)) => Some(integer(text).map_or_else(|| text.as_str().into(), Value::from)),
            ("", Content::Quoted(text)) => Some(text.as_str().into()),
            _ => None,
        };
        read.unwrap_or_else(|| {
            self.report(format!("expected {}, found {}", expected(type_), found(node)));
            blank(schema)
        })
    }

    fn choice(&mut self, text: &str, schema: &Value) -> Value {
        if schema.get("enum").is_none() || strings(&schema["enum"]).any(|choice| choice == text) {
            return text.into();
        }
        let choices = || strings(&schema["enum"]);
        self.report(format!("{text:?} is not one of {}{}", brief_list(choices()), suggestion(text, choices())));
        blank(schema)
    }

    fn object(&mut self, node: &Node, schema: &Value) -> Value {
        let (known, others) = (schema["properties"].as_object(), schema.get("additionalProperties"));
        if known.is_none() && others.is_none() {
            return node.fields().iter().map(|(key, value)| (key.as_str(), value.to_value())).collect();
        }
        let mut object = JsonMap::new();
        for (key, value) in node.fields() {
            let is_empty = matches!(value.content, Content::Null);
            let read = match (known.and_then(|known| known.get(key.as_str())), others) {
                (Some(_), _) if is_empty => continue,
                (None, Some(schema)) if is_empty => blank(schema),
                (Some(schema), _) | (None, Some(schema)) => {
                    self.within(format_args!(".{key}"), |it| it.value(value, schema))
                }
                (None, None) if self.passes_over(key) => continue,
                (None, None) => {
                    let known = known.into_iter().flat_map(JsonMap::keys).map(String::as_str);
                    let message = misplaced::unknown(self.kind, &self.path, key, known);
                    self.within(format_args!(".{key}"), |it| it.report(message));
                    continue;
                }
            };
            object.insert(key.to_string(), read);
        }
        for key in strings(&schema["required"]) {
            if !object.contains_key(key) {
                self.within(format_args!(".{key}"), |it| it.report("this field is required; add it".into()));
                object.insert(key.into(), blank(&schema["properties"][key]));
            }
        }
        object.into()
    }

    fn passes_over(&self, key: &str) -> bool {
        match self.path.as_str() {
            "" => key == "status" || key.starts_with("x-") || key.starts_with('.'),
            ".metadata" => SERVER_METADATA.contains(&key),
            _ => false,
        }
    }
}

fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// As kubectl reads one: a file mode like `0440` is octal.
fn integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0o").or(text.strip_prefix('0')).filter(|digits| !digits.is_empty()) {
        Some(digits) => i64::from_str_radix(digits, 8).ok(),
        None => text.parse().ok(),
    }
}

/// As kubectl reads one, except that a number stays text if a double would round it.
fn scalar(text: &str) -> Value {
    let letter = [("y", true), ("n", false)].into_iter().find(|(letter, _)| text.eq_ignore_ascii_case(letter));
    let truth = boolean(text).or(letter.map(|(_, truth)| truth)).map(Value::from);
    let number = || integer(text).map(Value::from).or(Decimal::exact_double(text).map(Value::from));
    truth.or_else(number).unwrap_or_else(|| text.into())
}

fn boolean(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

fn blank(schema: &Value) -> Value {
    match schema["type"].as_str() {
        Some("object") => strings(&schema["required"]).map(|key| (key, blank(&schema["properties"][key]))).collect(),
        Some("array") => Value::Array(Vec::new()),
        Some("integer" | "number") => 1.into(),
        Some("boolean") => false.into(),
        _ => strings(&schema["enum"]).next().unwrap_or_default().into(),
    }
}

fn expected(type_: &str) -> &'static str {
    match type_ {
        "object" => "a mapping",
        "array" => "a list",
        "integer" => "a whole number",
        "number" => "a number",
        "boolean" => "true or false",
        _ => "text",
    }
}

fn found(node: &Node) -> &'static str {
    match &node.content {
        Content::Null => "nothing",
        Content::Plain(_) if node.to_value().is_number() => "a number",
        Content::Plain(_) => "text",
        Content::Quoted(_) => "quoted text",
        Content::List(_) => "a list",
        Content::Map(_) => "a mapping",
    }
}
