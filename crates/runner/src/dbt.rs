//! dbt's `profiles.yml`.

use anyhow::Result;
use datakit_api::{JsonMap, run_spec::DataSetBinding};
use datakit_engine::{Store, dsn_parameters};
use serde_json::{Value, json};

pub const PROFILES_FILE: &str = "profiles.yml";
const PROFILE: &str = "datakit";
/// What dbt-postgres takes besides the login.
const POSTGRES_OPTIONS: [&str; 10] = [
    "sslmode",
    "sslcert",
    "sslkey",
    "sslrootcert",
    "application_name",
    "connect_timeout",
    "keepalives_idle",
    "search_path",
    "role",
    "threads",
];
/// dbt's names for two settings, and BigQuery's.
const ALIASES: [(&str, &str); 2] = [("schema", "dataset"), ("database", "project")];
const NUMBERS: [&str; 4] = ["port", "connect_timeout", "keepalives_idle", "threads"];

/// Written as JSON, which is YAML in which no string can turn into a number or a boolean.
pub fn profiles(store: &Store, output: &DataSetBinding) -> Result<String> {
    let mut target = if store.access.is_postgres() { postgres_target(store)? } else { store.settings()? };
    target.entry("type").or_insert_with(|| store.access.type_.as_str().into());
    if let Some(schema) = output.table.as_deref().and_then(|table| table.rsplit('.').nth(1)) {
        target.insert("schema".into(), schema.into());
    }
    // dbt refuses a profile that has a setting under two of its names.
    for (name, alias) in ALIASES.iter().filter(|_| store.access.type_ == "bigquery") {
        if target.contains_key(*name) {
            target.remove(*alias);
        }
    }
    for (key, value) in &mut target {
        match value.as_str().and_then(|text| text.parse::<u32>().ok()) {
            Some(number) if NUMBERS.contains(&key.as_str()) => *value = number.into(),
            _ => shield_from_jinja(value),
        }
    }
    Ok(format!("{:#}\n", json!({PROFILE: {"target": PROFILE, "outputs": {PROFILE: target}}})))
}

fn postgres_target(store: &Store) -> Result<JsonMap> {
    let defaults = [("type", "postgres"), ("port", "5432"), ("password", ""), ("schema", "public")];
    let mut target: JsonMap = defaults.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
    let parameters = dsn_parameters(&store.dsn(&[])?);
    for key in ["host", "port", "user", "password", "dbname", "schema"].into_iter().chain(POSTGRES_OPTIONS) {
        if let Some(value) = parameters.get(key).cloned().or(store.field(&[key])?) {
            target.insert(key.into(), value.into());
        }
    }
    Ok(target)
}

/// dbt renders every string as a template, so any but the plainest becomes an expression that yields it.
fn shield_from_jinja(value: &mut Value) {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:@".contains(c);
    match value {
        Value::String(text) if !text.chars().all(is_plain) => {
            let escape = |c: char| if is_plain(c) { c.to_string() } else { format!("\\U{:08x}", u32::from(c)) };
            *text = format!("{{{{ '{}' }}}}", text.chars().map(escape).collect::<String>());
        }
        Value::Array(items) => items.iter_mut().for_each(shield_from_jinja),
        Value::Object(map) => map.values_mut().for_each(shield_from_jinja),
        _ => {}
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn a_bigquery_profile_names_its_dataset_once() {
        for (table, expected) in [("marts.stats", json!({"schema": "marts"})), ("stats", json!({"dataset": "raw"}))] {
            let output = DataSetBinding { table: Some(table.into()), ..DataSetBinding::default() };
            let access =
                json!({"name": "main", "connector": "c", "type": "bigquery", "connection": {"dataset": "raw"}});
            let text = profiles(&Store::new(&serde_json::from_value(access).unwrap(), |_| None), &output).unwrap();
            let mut target = serde_json::from_str::<Value>(&text).unwrap()[PROFILE]["outputs"][PROFILE].take();
            assert_eq!(target.as_object_mut().unwrap().remove("type").unwrap(), "bigquery");
            assert_eq!(target, expected);
        }
    }
}
