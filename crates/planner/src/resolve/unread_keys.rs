//! Settings that a built-in connector does not read. A run would succeed as if they were not there.

use datakit_api::{JsonMap, Kind, Role};
use datakit_spec::Setting;
use serde_json::Value;

use super::{Id, Plan, ResolvedStore, suggestion::suggestion};

/// Plugins have these, for their speed and their logs. A Connector may drop its image and keep them.
const HARMLESS: [&str; 17] = [
    "aws_debug",
    "batch_size",
    "batch_size_bytes",
    "batch_timeout",
    "concurrency",
    "create_performance_indexes",
    "format_spec.root_repetition",
    "max_backoff",
    "max_retries",
    "part_size",
    "pgx_log_level",
    "retry_on_deadlock",
    "rows_per_batch",
    "rows_per_record",
    "scheduler",
    "test_write",
    "verbose",
];

/// A built-in source would copy the rows that these leave out, so they are errors even where a plugin may read them.
const ROW_FILTERS: [&str; 5] = ["where", "filter", "query", "sql", "limit"];

/// One such setting.
pub struct UnreadKey {
    /// Such as `spec.connection.where`.
    pub field: String,
    /// That it is not read, and the fix.
    pub message: String,
}

/// Nothing where an image plays either role, since any key may be for that.
pub fn of_store(store: &ResolvedStore) -> Vec<UnreadKey> {
    let connector = store.connector;
    let has_image = connector.capabilities.iter().any(|role| connector.image(*role).is_some());
    let built_in = connector.capabilities.iter().find_map(|role| connector.built_in(*role));
    let Some(known) = built_in.filter(|_| !has_image).map(|it| it.keys()) else { return Vec::new() };
    let is_declared = |key: &str| connector.connection_schema.values().any(|it| it.field == key);
    let connection = store.spec.connection.iter().filter(|(key, _)| !is_declared(key));
    let connection = connection.flat_map(|(key, value)| unknown(key, value, &known)).map(|key| ("connection", key));
    let secrets = store.spec.secrets.keys().filter(|key| !is_declared(key) && !is_accepted(key, &known));
    let otherwise = "remove it, or if it is for a program of yours, list it in the Connector's connectionSchema";
    let unread = |(part, key): (&str, String)| UnreadKey {
        field: format!("spec.{part}.{key}"),
        message: not_read(&connector.type_, &key, &known, otherwise),
    };
    // `path: 2024.10` would name the folder 2024.1.
    let fractions = store.spec.connection.iter().filter(|(key, value)| value.is_f64() && known.contains(&key.as_str()));
    let misread = fractions.map(|(key, value)| UnreadKey {
        field: format!("spec.connection.{key}"),
        message: format!("YAML reads this as the number {value}, which may not be what was written; put it in quotes"),
    });
    connection.chain(secrets.map(|key| ("secrets", key.clone()))).map(unread).chain(misread).collect()
}

/// Those of its Stores and of its own overrides, each with the object that has it.
pub(super) fn of_sync(plan: &Plan) -> Vec<(Id, UnreadKey)> {
    let mut found = Vec::new();
    for used in &plan.stores {
        found.extend(of_store(&used.store).into_iter().map(|key| (Id::new(Kind::Store, &used.store.key), key)));
    }
    let sources = Vec::from_iter(plan.routed_inputs().map(|input| &plan.stores[input.store].store));
    let is_mixed = |store: &&&ResolvedStore| {
        store.connector.built_in(Role::Source).is_some() && store.connector.image(Role::Destination).is_some()
    };
    for store in sources.iter().filter(is_mixed) {
        let filters = row_filters(&store.spec.connection, "spec.connection", &store.connector.type_);
        found.extend(filters.into_iter().map(|key| (Id::new(Kind::Store, &store.key), key)));
    }
    if let Some(options) = &plan.spec.cloudquery {
        let destinations = Vec::from_iter(plan.outputs.iter().map(|output| &plan.stores[output.store].store));
        let own = (of_overrides(&options.source_spec, &sources, Role::Source).into_iter()).chain(of_overrides(
            &options.destination_spec,
            &destinations,
            Role::Destination,
        ));
        found.extend(own.map(|key| (Id::new(Kind::Transform, &plan.key), key)));
    }
    found
}

/// They go to every connector of the role, so it is enough that one reads a key. A plugin may read any.
fn of_overrides(overrides: &JsonMap, stores: &[&ResolvedStore], role: Role) -> Vec<UnreadKey> {
    let Some(first) = stores.iter().find(|store| store.connector.built_in(role).is_some()) else { return Vec::new() };
    let connectors = Vec::from_iter(stores.iter().filter_map(|store| store.connector.built_in(role)));
    let place = format!("spec.cloudquery.{}Spec", role.name());
    if connectors.len() < stores.len() {
        return row_filters(overrides, &place, &first.connector.type_);
    }
    let own = if role == Role::Source { Setting::Reading } else { Setting::Writing };
    let known = Vec::from_iter(connectors.iter().flat_map(|it| it.keys_of(Setting::Shared).chain(it.keys_of(own))));
    let mut found = Vec::new();
    for (outer, value) in overrides {
        for key in unknown(outer, value, &known) {
            let message = match connectors.iter().any(|connector| connector.keys().contains(&key.as_str())) {
                true if connectors.iter().flat_map(|it| it.keys_of(Setting::Reading)).any(|it| it == key) => {
                    "this key says how files are read, and changes nothing in those that are written; remove it".into()
                }
                true => "the built-in connector reads this key only from a Store; move it there".into(),
                false => not_read(&first.connector.type_, &key, &known, "remove it"),
            };
            found.push(UnreadKey { field: format!("{place}.{key}"), message });
        }
        if known.contains(&outer.as_str()) && value.to_string().contains("${") {
            let message = "${VAR} is filled in only in a Store; move this key there".into();
            found.push(UnreadKey { field: format!("{place}.{outer}"), message });
        }
    }
    found
}

fn row_filters(settings: &JsonMap, place: &str, type_: &str) -> Vec<UnreadKey> {
    let filters = ROW_FILTERS.into_iter().filter(|key| settings.get(*key).is_some_and(|value| !value.is_null()));
    filters.map(|key| UnreadKey { field: format!("{place}.{key}"), message: not_read(type_, key, &[], "") }).collect()
}

fn is_accepted(key: &str, known: &[&str]) -> bool {
    known.contains(&key) || HARMLESS.contains(&key)
}

/// The key if it is not known, or else those of its members, as `key.member`. A null sets nothing.
fn unknown(key: &str, value: &Value, known: &[&str]) -> Vec<String> {
    let has_members = known.iter().any(|it| it.split_once('.').is_some_and(|(outer, _)| outer == key));
    match value {
        Value::Null => Vec::new(),
        Value::Object(members) if has_members => {
            members.iter().flat_map(|(member, value)| unknown(&format!("{key}.{member}"), value, known)).collect()
        }
        _ if is_accepted(key, known) => Vec::new(),
        _ => vec![key.into()],
    }
}

fn not_read(type_: &str, key: &str, known: &[&str], otherwise: &str) -> String {
    let member = key.rsplit('.').next().unwrap_or(key);
    let advice = match key {
        _ if ROW_FILTERS.contains(&key) => "; choose rows with the input DataSet's where or query".into(),
        "table" | "tables" | "topic" | "topics" | "prefix" | "path_prefix" => {
            "; say what to copy in the DataSet's table, prefix or topic".into()
        }
        "skip_tables" | "skipTables" | "exclude" => "; to leave tables out, set cloudquery.skipTables".into(),
        "columns" => "; list them in the output's schema".into(),
        "cdc_id" => "; to follow changes, set cloudquery.replication".into(),
        "write_mode" | "writeMode" => "; set cloudquery.writeMode".into(),
        "migrate_mode" | "migrateMode" => "; set cloudquery.migrateMode".into(),
        "filetype" => "; set the DataSet's format".into(),
        _ if member != key && known.contains(&member) => format!("; set {member:?} at the top level"),
        _ => suggestion(key, known.iter().chain(&HARMLESS).copied()),
    };
    let advice = if advice.is_empty() { format!("; {otherwise}") } else { advice };
    format!("the built-in {type_} connector does not read this key{advice}")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn members_are_judged_one_by_one() {
        let known = ["path", "format_spec", "format_spec.delimiter"];
        let cases: [(&str, Value, &[&str]); 6] = [
            ("path", json!("a"), &[]),
            ("batch_size", json!(1), &[]),
            ("where", json!(null), &[]),
            ("where", json!({"a": 1}), &["where"]),
            ("format_spec", json!({"delimiter": ";", "root_repetition": "required"}), &[]),
            ("format_spec", json!({"delimeter": ";", "path": "a"}), &["format_spec.delimeter", "format_spec.path"]),
        ];
        for (key, value, expected) in cases {
            assert_eq!(unknown(key, &value, &known), expected, "{key}: {value}");
        }
    }
}
