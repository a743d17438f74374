//! From what a server or a plugin said, to the Store's field or the Secret's key that is to be changed.

use crate::api::{
    run_spec::StoreAccess,
    template::{self, Piece},
};

/// What drivers say, in lower case, and the settings that are then at fault. A plugin gives nothing but such text.
const CAUSES: [(&[&str], &[&[&str]]); 9] = [
    (&["invalidaccesskeyid", "access key id you provided"], &[ACCESS_KEY]),
    (&["signaturedoesnotmatch", "signature we calculated"], &[SECRET_KEY]),
    (
        &[
            "password authentication failed",
            "password missing",
            "no password supplied",
            "access denied for user",
            "login failed for",
        ],
        &[&["password"], &["username", "user"]],
    ),
    (&["nosuchbucket", "containernotfound", "no_such_bucket", "bucket does not exist"], &[&["bucket", "container"]]),
    (&["permanentredirect", "authorizationheadermalformed", "received redirect"], &[&["region"]]),
    (
        &["403 forbidden", "401 unauthorized", "accessdenied", "access_denied", "authenticationfailed"],
        &[SECRET_KEY, ACCESS_KEY, &["account_key", "sas_token", "service_account_key_json", "token", "api_key"]],
    ),
    (
        &["check the store's database", "fatal:  database \"", "fatal: database \"", "unknown database"],
        &[&["database", "dbname"]],
    ),
    (
        &["does not support tls", "does not support ssl", "invalid peer certificate", "no encryption"],
        &[&["sslmode", "endpoint"]],
    ),
    (
        &[
            "connection refused",
            "failed to lookup address",
            "no such host",
            "resolve host",
            "translate host name",
            "no answer in",
            "network is unreachable",
            "no route to host",
            "couldn't connect to server",
            "could not connect to server",
            "error sending request",
        ],
        &[&["host", "endpoint", "brokers", "bootstrapServers"], &["port"]],
    ),
];
const ACCESS_KEY: &[&str] = &["accessKeyId", "access_key_id"];
const SECRET_KEY: &[&str] = &["secretAccessKey", "secret_access_key"];

pub fn for_error(store: &StoreAccess, error: &str) -> Option<String> {
    let error = error.to_lowercase();
    let (_, settings) = CAUSES.iter().find(|(words, _)| words.iter().any(|word| error.contains(word)))?;
    let mut places = Vec::from_iter(settings.iter().filter_map(|keys| place(store, keys)));
    if places.is_empty() {
        places.extend(place(store, &["connection_string"]));
    }
    let is_about_a_login = [&["password"], ACCESS_KEY, SECRET_KEY].contains(&settings[0]);
    let section = if is_about_a_login { "secrets" } else { "connection" };
    Some(match places.is_empty() {
        true if store.is_postgres() || crate::api::connection::holds_files(&store.type_) => {
            format!("set spec.{section}.{} of Store {:?}", settings[0][0], store.name)
        }
        true => format!("check spec.{section} of Store {:?}", store.name),
        false => format!("change {}", places.join(", or ")),
    })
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
    use crate::runner::store::tests::store;

    #[test]
    fn the_place_of_the_value_is_named() {
        let parts = store("postgres", json!({"host": "db", "database": "${HOST}"}), json!({"password": "${PW}"}));
        let url = store("postgres", json!({}), json!({"connection_string": "${PW}"}));
        let bucket = store("s3", json!({"bucket": "b"}), json!({}));
        let cases = [
            (
                &parts,
                "FATAL: password authentication failed",
                r#"change the key PW of Secret "main" (spec.secrets.password of"#,
            ),
            (&parts, "dial tcp: lookup db: no such host", r#"change spec.connection.host of Store "main""#),
            (&url, "Connection refused", r#"change the key PW of Secret "main" (spec.secrets.connection_string of"#),
            (&bucket, "<Code>NoSuchBucket</Code>", "change spec.connection.bucket of"),
            (&bucket, "403 Forbidden: InvalidAccessKeyId", "set spec.secrets.accessKeyId of"),
        ];
        for (store, error, advice) in cases {
            let given = for_error(store.access, error).unwrap();
            assert!(given.starts_with(advice), "{given}");
        }
        assert_eq!(for_error(parts.access, "column \"id\" is missing"), None);
    }
}
