//! Checks a spec against the JSON Schema that its plugin publishes.

use jsonschema::Validator;
use serde_json::Value;

pub struct SpecSchema(Validator);

impl SpecSchema {
    pub fn parse(text: &str) -> Result<SpecSchema, String> {
        let schema: Value = serde_json::from_str(text).map_err(|error| error.to_string())?;
        jsonschema::validator_for(&schema).map(SpecSchema).map_err(|error| error.to_string())
    }

    /// What is wrong with `spec`, by field and without its values.
    pub fn problems(&self, spec: &Value) -> Vec<String> {
        let mut problems: Vec<_> = (self.0.iter_errors(spec))
            .map(|error| {
                let is_vague = matches!(error.kind().keyword(), "oneOf" | "anyOf");
                let text = match error.instance_path().as_str().trim_start_matches('/') {
                    "" => error.masked_with("the spec").to_string(),
                    path => format!("{}: {}", path.replace('/', "."), error.masked_with("the value")),
                };
                (is_vague, text)
            })
            .collect();
        problems.sort();
        problems.dedup();
        // "Matches none of the alternatives" adds nothing to a message that names the field.
        let has_precise = problems.first().is_some_and(|(is_vague, _)| !is_vague);
        problems.into_iter().filter(|(is_vague, _)| !(has_precise && *is_vague)).map(|(_, text)| text).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn names_each_field_and_quotes_no_value() {
        let schema = json!({
            "properties": {"format": {"enum": ["csv"]}, "tls": {"properties": {"port": {"type": "integer"}}}},
            "oneOf": [{"properties": {"format": {"const": "csv"}}}],
            "required": ["bucket"],
            "additionalProperties": false,
        });
        let spec = json!({"format": "hidden", "tls": {"port": "hidden"}, "bukket": "hidden"});
        let problems = SpecSchema::parse(&schema.to_string()).unwrap().problems(&spec);
        let text = problems.join("; ");
        assert_eq!(problems.len(), 4, "{text}");
        assert!(["format: ", "tls.port: ", "bucket", "bukket"].iter().all(|field| text.contains(field)), "{text}");
        assert!(!text.contains("hidden"), "{text}");
    }
}
