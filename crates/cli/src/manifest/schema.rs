//! The schema of a manifest as it is written in a file: the CRD's, with `metadata.version` and without `status`.

use std::sync::OnceLock;

use datakit_api::{Kind, crd, names};
use jsonschema::Validator;
use serde_json::{Value, json};

const LABEL_VALUE: &str = "^([A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?)?$";
const QUALIFIED_KEY: &str = "^([a-z0-9]([a-z0-9.-]*[a-z0-9])?/)?[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?$";
const NAMESPACE: &str = "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$";

pub(super) struct Compiled {
    pub schema: Value,
    pub validator: Option<Validator>,
}

pub(super) fn compiled(kind: Kind) -> &'static Compiled {
    static SCHEMAS: [OnceLock<Compiled>; Kind::ALL.len()] = [const { OnceLock::new() }; Kind::ALL.len()];
    SCHEMAS[kind as usize].get_or_init(|| {
        let schema = of(kind);
        Compiled { validator: jsonschema::validator_for(&schema).ok(), schema }
    })
}

/// As the build script took it from `crds/`.
fn object_schema(kind: Kind) -> Value {
    let json = match kind {
        Kind::Connector => include_str!(concat!(env!("OUT_DIR"), "/Connector.json")),
        Kind::Store => include_str!(concat!(env!("OUT_DIR"), "/Store.json")),
        Kind::DataSet => include_str!(concat!(env!("OUT_DIR"), "/DataSet.json")),
        Kind::DataSetGroup => include_str!(concat!(env!("OUT_DIR"), "/DataSetGroup.json")),
        Kind::Transform => include_str!(concat!(env!("OUT_DIR"), "/Transform.json")),
    };
    serde_json::from_str(json).unwrap_or_else(|_| crd::object_schema(kind))
}

fn of(kind: Kind) -> Value {
    let mut crd = object_schema(kind);
    let mut name = crd.pointer("/properties/metadata/properties/name").cloned().unwrap_or(json!({"type": "string"}));
    name["description"] = "Lowercase letters, digits and hyphens.".into();
    let map = |values: Value| json!({"type": "object", "propertyNames": {"pattern": QUALIFIED_KEY}, "additionalProperties": values});
    let metadata = json!({
        "name": name,
        "namespace": {"type": "string", "pattern": NAMESPACE},
        "version": {"type": "string", "description": "A semantic version. In the cluster it is an annotation."},
        "labels": map(json!({"type": "string", "pattern": LABEL_VALUE})),
        "annotations": map(json!({"type": "string"})),
    });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": kind.name(),
        "description": crd["description"].take(),
        "type": "object",
        "required": ["apiVersion", "kind", "metadata", "spec"],
        "properties": {
            "apiVersion": {"type": "string", "enum": [names::API_VERSION]},
            "kind": {"type": "string", "enum": [kind.name()]},
            "metadata": {"type": "object", "required": ["name"], "properties": metadata},
            "spec": crd["properties"]["spec"].take(),
        },
    })
}

/// A JSON Schema that marks unknown fields.
pub fn for_editors(kind: Kind) -> Value {
    let mut schema = of(kind);
    close(&mut schema);
    schema["patternProperties"] = json!({"^(x-|\\.)": {"description": "A place for YAML anchors."}});
    schema
}

fn close(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    if keywords.remove("x-kubernetes-int-or-string").is_some() {
        keywords.insert("type".into(), json!(["number", "string"]));
    }
    keywords.retain(|keyword, _| !keyword.starts_with("x-kubernetes-") && keyword != "format");
    if let Some(Value::Object(fields)) = keywords.get_mut("properties") {
        fields.values_mut().for_each(close);
        keywords.insert("additionalProperties".into(), false.into());
    }
    for keyword in ["items", "additionalProperties"] {
        keywords.get_mut(keyword).into_iter().for_each(close);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_give_the_generated_schemas() {
        for kind in Kind::ALL {
            assert!(object_schema(kind) == crd::object_schema(kind), "{}: run `make crds`", kind.name());
        }
    }

    #[test]
    fn every_schema_compiles() {
        assert!(Kind::ALL.iter().all(|kind| compiled(*kind).validator.is_some()));
    }
}
