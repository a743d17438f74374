//! Schema fragments that several kinds share.

use schemars::{Schema, SchemaGenerator, json_schema};

pub const NAME: &str = "^[a-z][a-z0-9-]{0,62}$";
pub const DURATION: &str = r"^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$";

pub fn free_form(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

pub fn any_value(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"x-kubernetes-preserve-unknown-fields": true})
}

pub fn free_form_rows(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "array", "items": free_form(generator)})
}

/// One CEL rule, for `x-kubernetes-validations`.
pub fn rule(rule: &str, field: &str, message: &str) -> serde_json::Value {
    let mut rule = serde_json::json!({"rule": rule, "message": message});
    if !field.is_empty() {
        rule["fieldPath"] = field.into();
    }
    rule
}
