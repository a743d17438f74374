//! From the cause of a failure to the Store's field or the Secret's key that is to be changed.

use datakit_api::{
    run_spec::StoreAccess,
    template::{self, Piece},
};
use datakit_connector::Cause;

const USER: &[&str] = &["username", "user", "sasl_username"];
const ACCESS_KEY: &[&str] = &["accessKeyId", "access_key_id"];
const SECRET_KEY: &[&str] = &["secretAccessKey", "secret_access_key"];

/// The settings that may be at fault, the likeliest first, each in the spellings that Stores and plugins use.
fn suspects(cause: Cause) -> &'static [&'static [&'static str]] {
    match cause {
        Cause::Address => &[&["host", "endpoint", "brokers", "bootstrapServers"], &["port"]],
        Cause::Tls => &[&["sslmode", "ssl_mode", "tls", "endpoint"]],
        Cause::Login => &[&["password", "sasl_password"], USER],
        Cause::Admission => &[USER, &["sslmode"]],
        Cause::AccessKey => &[ACCESS_KEY],
        Cause::SecretKey => &[SECRET_KEY],
        Cause::Denied => &[
            SECRET_KEY,
            ACCESS_KEY,
            &["account_key", "sas_token", "service_account_key_json", "token", "api_key"],
            &["client_secret", "catalog_client_secret", "catalog_token"],
        ],
        Cause::Database => &[&["database", "dbname"]],
        Cause::Bucket => &[&["bucket", "container"]],
        Cause::Region => &[&["region"]],
    }
}

pub fn for_cause(store: &StoreAccess, cause: Cause) -> String {
    let mut places = Vec::from_iter(suspects(cause).iter().filter_map(|keys| place(store, keys)));
    if places.is_empty() {
        places.extend(place(store, &["connection_string"]));
    }
    if !places.is_empty() {
        return format!("change {}", places.join(", or "));
    }
    let is_about_a_login = matches!(cause, Cause::Login | Cause::AccessKey | Cause::SecretKey | Cause::Denied);
    let section = if is_about_a_login { "secrets" } else { "connection" };
    let known = datakit_spec::describe(&store.type_).map(|connector| connector.keys()).unwrap_or_default();
    match suspects(cause).concat().into_iter().find(|key| known.contains(key)) {
        Some(key) => format!("set spec.{section}.{key} of Store {:?}", store.name),
        None => format!("check spec.{section} of Store {:?}", store.name),
    }
}

/// Where the first of `keys` that the Store has gets its value.
fn place(store: &StoreAccess, keys: &[&str]) -> Option<String> {
    let (key, text) = keys.iter().find_map(|key| Some((*key, store.field(&[key])?)))?;
    let section = if store.secrets.contains_key(key) { "secrets" } else { "connection" };
    let field = format!("spec.{section}.{key} of Store {:?}", store.name);
    let variables = template::pieces(&text).into_iter().filter_map(|piece| match piece {
        Piece::Variable(name) | Piece::Encoded(name) => Some(name),
        Piece::Text(_) => None,
    });
    let secret = store.secret_name.as_ref().unwrap_or(&store.name);
    Some(match Vec::from_iter(variables).join(" or ") {
        names if names.is_empty() => field,
        names if store.is_local => format!("the variable {names} ({field})"),
        names => format!("the key {names} of Secret {secret:?} ({field})"),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::store::tests::store;

    #[test]
    fn the_place_of_the_value_is_named() {
        let parts = store("postgres", json!({"host": "db", "database": "${HOST}"}), json!({"password": "${PW}"}));
        let url = store("postgres", json!({}), json!({"connection_string": "${PW}"}));
        let bucket = store("s3", json!({"bucket": "b"}), json!({}));
        let cases = [
            (&parts, Cause::Login, r#"change the key PW of Secret "main" (spec.secrets.password of"#),
            (&parts, Cause::Address, r#"change spec.connection.host of Store "main""#),
            (&url, Cause::Address, r#"change the key PW of Secret "main" (spec.secrets.connection_string of"#),
            (&bucket, Cause::Bucket, "change spec.connection.bucket of"),
            (&bucket, Cause::AccessKey, "set spec.secrets.accessKeyId of"),
            (&bucket, Cause::Address, "set spec.connection.endpoint of"),
        ];
        for (store, cause, advice) in cases {
            let given = for_cause(store.access, cause);
            assert!(given.starts_with(advice), "{given}");
        }
    }
}
