//! Dataset names by OpenLineage's conventions.

use datakit_api::{DataSetSpec, run_spec::StoreAccess};
use datakit_planner::resolve::Key;

/// The namespace and the name of the data. A Store whose address is in a Secret is named after the Store.
pub fn dataset_name(store_key: &Key, store: &StoreAccess, dataset: &DataSetSpec) -> (String, String) {
    let place =
        dataset.table.as_ref().or(dataset.topic.as_ref()).or(dataset.prefix.as_ref()).cloned().unwrap_or_default();
    let conventional = datakit_spec::describe(&store.type_).and_then(|it| (it.lineage_name)(store, &place));
    conventional.unwrap_or_else(|| (format!("datakit://{store_key}"), place))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn names_follow_the_conventions_and_hold_no_credential() {
        for (type_, connection, place, namespace, name) in [
            ("postgres", json!({"host": "db", "database": "app"}), "users", "postgres://db:5432", "app.public.users"),
            (
                "postgres",
                json!({"host": "db", "port": 6432, "dbname": "app"}),
                "sales.orders",
                "postgres://db:6432",
                "app.sales.orders",
            ),
            (
                "postgres",
                json!({"connection_string": "postgres://u:p@ss@db/app?password=x"}),
                "t",
                "postgres://db:5432",
                "app.public.t",
            ),
            ("postgres", json!({"connection_string": "postgres://u:a/b?c@db/app"}), "t", "datakit://team/main", "t"),
            ("postgres", json!({"connection_string": "${DSN}"}), "t", "datakit://team/main", "t"),
            ("postgres", json!({"host": "${HOST}", "database": "app"}), "t", "datakit://team/main", "t"),
            ("mysql", json!({"connection_string": "mysql://u:p@db/app"}), "app.t", "mysql://db:3306", "app.t"),
            ("mysql", json!({"connection_string": "mysql://u:1/b?c@db/app"}), "t", "datakit://team/main", "t"),
            ("s3", json!({"bucket": "lake"}), "data/users/", "s3://lake", "data/users"),
            ("s3", json!({"bucket": "lake", "path": "raw/{{TABLE}}/{{UUID}}"}), "users/", "s3://lake", "raw/users"),
            ("gcs", json!({"bucket": "lake", "path": "raw"}), "users/", "gs://lake", "raw/users"),
            ("file", json!({"path": "/mnt/lake/"}), "users/", "file", "/mnt/lake/users"),
            ("file", json!({"path": "${ROOT}"}), "users/", "datakit://team/main", "users/"),
            ("kafka", json!({"brokers": ["a:9092", "b:9092"]}), "events", "kafka://a:9092", "events"),
            ("snowflake", json!({}), "t", "datakit://team/main", "t"),
        ] {
            let store = StoreAccess {
                type_: type_.into(),
                connection: connection.as_object().unwrap().clone(),
                ..StoreAccess::default()
            };
            let dataset = DataSetSpec { table: Some(place.into()), ..DataSetSpec::default() };
            assert_eq!(dataset_name(&Key::new("team", "main"), &store, &dataset), (namespace.into(), name.into()));
        }
    }
}
