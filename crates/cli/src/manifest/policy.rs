//! A team's own rules: labels that must be there, and the values that a field may take.

use std::{collections::BTreeMap, fs::File, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use datakit_api::{Kind, limits::brief_list};
use serde::Deserialize;
use serde_json::Value;

use super::{Diagnostic, MAX_BYTES, Manifest, Severity, schema, suggestion, text, yaml};

/// The rules of `lint --policy`. The default has none.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    rules: Vec<Rule>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Rule {
    /// Empty means all.
    kinds: Vec<Kind>,
    required_labels: Vec<String>,
    /// By a path like `spec.schema.type`, which passes through lists.
    allowed_values: BTreeMap<String, Vec<Value>>,
}

impl Policy {
    /// The error names the file.
    pub fn load(path: &Path) -> Result<Policy> {
        let read = || -> Result<Policy> {
            let text =
                text::decode(&text::read(File::open(path)?, MAX_BYTES)?, MAX_BYTES).map_err(|why| anyhow!(why))?;
            let documents = yaml::parse(&text).map_err(|error| anyhow!("line {}: {}", error.at.line, error.message))?;
            ensure!(documents.len() == 1, "write one document, with a list of rules");
            let policy: Policy = serde_path_to_error::deserialize(documents[0].to_value())?;
            policy.rules.iter().try_for_each(Rule::check_paths)?;
            Ok(policy)
        };
        read().with_context(|| format!("policy {}", path.display()))
    }

    pub(super) fn check(&self, manifest: &Manifest) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        for rule in self.rules.iter().filter(|rule| rule.applies_to(manifest.id.kind)) {
            for label in
                rule.required_labels.iter().filter(|label| manifest.value["metadata"]["labels"][label].is_null())
            {
                let message = format!("the policy requires the label {label:?}; add it");
                found.push(manifest.report(Severity::Error, "metadata.labels", message));
            }
            for (path, allowed) in &rule.allowed_values {
                let allowed: Vec<_> = allowed.iter().map(as_text).collect();
                for (field, value) in values_at(&manifest.value, path, "") {
                    if !allowed.contains(&value) {
                        let hint = suggestion(&value, allowed.iter().map(String::as_str));
                        let message = format!("the policy allows {}, not {value:?}{hint}", brief_list(&allowed));
                        found.push(manifest.report(Severity::Error, field.trim_start_matches('.'), message));
                    }
                }
            }
        }
        found
    }
}

impl Rule {
    fn applies_to(&self, kind: Kind) -> bool {
        self.kinds.is_empty() || self.kinds.contains(&kind)
    }

    /// A misspelt path would match nothing, and so allow everything.
    fn check_paths(&self) -> Result<()> {
        for path in self.allowed_values.keys() {
            let mut kinds = Kind::ALL.into_iter().filter(|kind| self.applies_to(*kind));
            let exists = kinds.any(|kind| has_field(&schema::compiled(kind).schema, path));
            ensure!(exists, "allowedValues: none of the rule's kinds has the field {path}");
        }
        Ok(())
    }
}

fn has_field(schema: &Value, path: &str) -> bool {
    let schema = schema.get("items").unwrap_or(schema);
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    match schema.get("properties") {
        _ if path.is_empty() => true,
        Some(fields) => fields.get(first).is_some_and(|field| has_field(field, rest)),
        None => schema["type"] == "object",
    }
}

fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// Each value at `path`, with its exact field.
fn values_at(value: &Value, path: &str, field: &str) -> Vec<(String, String)> {
    match value {
        Value::Array(items) => items
            .iter()
            .enumerate()
            .flat_map(|(index, item)| values_at(item, path, &format!("{field}[{index}]")))
            .collect(),
        _ if path.is_empty() => vec![(field.into(), as_text(value))],
        Value::Object(fields) => {
            // The key of a label may hold dots.
            let (key, rest) = path.split_once('.').filter(|_| !fields.contains_key(path)).unwrap_or((path, ""));
            fields.get(key).map(|inner| values_at(inner, rest, &format!("{field}.{key}"))).unwrap_or_default()
        }
        _ => Vec::new(),
    }
}
