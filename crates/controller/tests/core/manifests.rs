//! Short ways to write objects.

use serde_json::{Value, json};

pub const NAMESPACE: &str = "team";

pub fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"kind": kind, "metadata": {"name": name, "namespace": NAMESPACE}, "spec": spec})
}

pub fn connector(name: &str, type_: &str, version: Option<&str>) -> Value {
    let plugin = json!({"source": format!("{name}-source:1"), "destination": format!("{name}-destination:1")});
    object(
        "Connector",
        name,
        json!({"type": type_, "version": version, "capabilities": ["source", "destination"], "plugin": plugin}),
    )
}

pub fn store(name: &str) -> Value {
    let (connection, secrets) =
        (json!({"host": "db", "database": "app"}), json!({"username": "app", "password": "${PASSWORD}"}));
    object("Store", name, json!({"connector": "postgres", "connection": connection, "secrets": secrets}))
}

pub fn dataset(name: &str) -> Value {
    object("DataSet", name, json!({"store": "db", "table": name}))
}

/// A generic-go Transform whose inputs and outputs are the words of the two lists.
pub fn transform(name: &str, inputs: &str, outputs: &str, trigger: Value) -> Value {
    let references = |names: &str| names.split_whitespace().map(|name| json!({"dataset": name})).collect::<Vec<_>>();
    let spec = json!({"runtime": "generic-go", "image": "app:1", "inputs": references(inputs), "outputs": references(outputs), "trigger": trigger});
    object("Transform", name, spec)
}

pub fn sync(name: &str, inputs: &str, outputs: &str) -> Value {
    transform(name, inputs, outputs, manual()).with(json!({"runtime": "cloudquery", "image": null}))
}

pub fn manual() -> Value {
    json!({"policy": "manual"})
}

pub fn on_change() -> Value {
    json!({"policy": "on-change"})
}

pub fn cron(expression: &str) -> Value {
    json!({"policy": "schedule", "schedule": {"cron": expression}})
}

pub trait Edit {
    /// Merges `patch` into the spec.
    fn with(self, patch: Value) -> Value;
    fn with_metadata(self, patch: Value) -> Value;
}

impl Edit for Value {
    fn with(mut self, patch: Value) -> Value {
        merge(&mut self["spec"], patch);
        self
    }

    fn with_metadata(mut self, patch: Value) -> Value {
        merge(&mut self["metadata"], patch);
        self
    }
}

pub fn merge(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(target), Value::Object(patch)) => {
            for (key, value) in patch {
                match value {
                    Value::Null => _ = target.remove(&key),
                    value => merge(target.entry(key).or_insert(Value::Null), value),
                }
            }
        }
        (target, patch) => *target = patch,
    }
}
