//! A Store with the values of its variables.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use datakit_api::{
    JsonMap,
    connection::{self, in_place},
    run_spec::{RunSpec, StoreAccess},
    template::{self, Piece},
};
use datakit_connector::Environment;
use datakit_spec::{
    tables::{self, Naming},
    url::{Url, percent_decode},
};
use serde_json::Value;

/// Parts of the names of settings that are credentials even when they are not under `secrets`.
const SECRET_WORDS: [&str; 9] =
    ["password", "passwd", "pwd", "secret", "token", "apikey", "privatekey", "accountkey", "accesskey"];

/// Its settings can be read with their credentials in place.
pub struct Store<'a> {
    /// As the run spec has it.
    pub access: &'a StoreAccess,
    values: BTreeMap<&'a str, String>,
}

impl<'a> Store<'a> {
    /// `environment` gives the value of one of the runner's variables.
    pub fn new(access: &'a StoreAccess, environment: impl Fn(&str) -> Option<String>) -> Store<'a> {
        let values = access.variables.iter().filter_map(|(name, held_in)| Some((name.as_str(), environment(held_in)?)));
        Store { access, values: values.collect() }
    }

    /// In the order of the run spec.
    pub fn all(spec: &'a RunSpec, environment: &Environment) -> Vec<Store<'a>> {
        spec.stores.iter().map(|access| Store::new(access, |name| environment.get(name).cloned())).collect()
    }

    /// Fails on a variable that has no value.
    pub fn fill(&self, pieces: &[Piece]) -> Result<String> {
        connection::fill(pieces, |name| self.values.get(name).cloned()).map_err(|name| {
            anyhow!("store {:?}: ${{{name}}} has no value, or one that is not UTF-8 text", self.access.name)
        })
    }

    /// The first of `keys` that is set.
    pub fn field(&self, keys: &[&str]) -> Result<Option<String>> {
        self.access.field(keys).map(|text| self.fill(&template::pieces(&text))).transpose()
    }

    /// The connection string, as if the Store did not have the settings `without`.
    pub fn dsn(&self, without: &[&str]) -> Result<String> {
        let mut access = self.access.clone();
        access.connection.retain(|key, _| !without.contains(&key.as_str()));
        access.secrets.retain(|key, _| !without.contains(&key.as_str()));
        // Only its value tells whether a host needs brackets.
        if let Some(host) = self.field(&["host"])? {
            access.secrets.insert("host".into(), host.replace("${", "$${"));
        }
        self.fill(&access.dsn())
    }

    /// `connection` and `secrets` as one object, with every variable in place.
    pub fn settings(&self) -> Result<JsonMap> {
        let secrets = self.access.secrets.iter().map(|(key, text)| (key.clone(), Value::from(text.as_str())));
        let mut settings: JsonMap = self.access.connection.clone().into_iter().chain(secrets).collect();
        settings.values_mut().try_for_each(|value| self.fill_value(value))?;
        Ok(settings)
    }

    pub(crate) fn naming(&self) -> Naming {
        Naming { default_schema: datakit_spec::describe(&self.access.type_).and_then(|it| it.default_schema) }
    }

    /// Those of its source's `tables` that a DataSet means by `pattern`.
    pub(crate) fn matching<'t>(&self, pattern: &str, tables: &[&'t str]) -> Result<Vec<&'t str>> {
        Ok(match self.qualifier()? {
            Some(database) => tables::matching_in_database(&database, pattern, tables),
            None => self.naming().matching(self.field(&["schema"])?.as_deref(), pattern, tables),
        })
    }

    /// Its database, if the name of a table may start with that.
    fn qualifier(&self) -> Result<Option<String>> {
        if !datakit_spec::describe(&self.access.type_).is_some_and(|it| it.qualifies_by_database) {
            return Ok(None);
        }
        let url = self.field(&["connection_string"])?;
        let in_url = url.as_deref().and_then(Url::parse).and_then(|url| url.path).map(percent_decode);
        Ok(self.field(&["database", "dbname"])?.or(in_url))
    }

    pub(crate) fn only_appends(&self) -> bool {
        datakit_spec::only_appends(&self.access.type_)
    }

    fn fill_value(&self, value: &mut Value) -> Result<()> {
        match value {
            Value::String(text) => *text = self.fill(&in_place(text))?,
            Value::Array(items) => items.iter_mut().try_for_each(|item| self.fill_value(item))?,
            Value::Object(map) => map.values_mut().try_for_each(|item| self.fill_value(item))?,
            _ => {}
        }
        Ok(())
    }

    fn credentials(&self) -> Vec<String> {
        let mut found: Vec<String> = self.values.values().cloned().collect();
        let declared = datakit_spec::describe(&self.access.type_).map_or(&[][..], |it| it.secret_settings);
        for (path, text) in template::strings(&self.access.connection, &self.access.secrets) {
            let Ok(text) = self.fill(&in_place(text)) else { continue };
            found.extend(embedded_credentials(&text));
            let is_declared = path.strip_prefix("spec.connection.").is_some_and(|key| declared.contains(&key));
            if path.starts_with("spec.secrets.") || is_declared || is_secret_name(&path) {
                found.push(text);
            }
        }
        let numbers = self.access.connection.iter().filter(|(key, value)| value.is_number() && is_secret_name(key));
        found.extend(numbers.map(|(_, value)| value.to_string()));
        found
    }
}

/// Everything that must stay out of logs and reports.
pub fn credentials(spec: &RunSpec, environment: &Environment) -> Vec<String> {
    let mut found: Vec<String> = Store::all(spec, environment).iter().flat_map(Store::credentials).collect();
    let ambient = datakit_spec::BUILT_IN.iter().flat_map(|connector| connector.secret_variables);
    found.extend(ambient.filter_map(|name| environment.get(*name).cloned()));
    let hash_key = spec.sync.as_ref().and_then(|sync| sync.options.hash_key_variable());
    found.extend(hash_key.and_then(|name| environment.get(name).cloned()));
    let proxies = environment.iter().filter(|(name, _)| name.to_uppercase().ends_with("_PROXY"));
    found.extend(proxies.flat_map(|(_, url)| embedded_credentials(url)));
    for overrides in spec.sync.iter().flat_map(|sync| [&sync.options.source_spec, &sync.options.destination_spec]) {
        found.extend(literal_credentials(overrides));
    }
    found
}

fn literal_credentials(settings: &JsonMap) -> Vec<String> {
    let mut found = Vec::new();
    for (path, text) in template::strings(settings, &BTreeMap::new()) {
        found.extend(embedded_credentials(text));
        found.extend(is_secret_name(&path).then(|| text.to_string()));
    }
    found
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_lowercase().replace(['_', '-'], "");
    SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// A plugin may quote just the password of a connection string, or just the key in a JSON document.
fn embedded_credentials(text: &str) -> Vec<String> {
    if let Ok(document) = serde_json::from_str(text) {
        return literal_credentials(&document);
    }
    let url = connection::keywords_as_url(text).unwrap_or_else(|| text.into());
    let login = url.split_once("://").map_or(url.as_str(), |(_, rest)| rest).rsplit_once('@');
    let password = login.and_then(|(login, _)| login.split_once(':')).map(|(_, password)| password);
    let parameters = [url.as_str(), text].into_iter().flat_map(|text| text.split(['?', '&', ';']));
    let named = parameters.filter_map(|pair| pair.split_once('=')).filter(|(key, _)| is_secret_name(key));
    password.into_iter().chain(named.map(|(_, value)| value)).map(percent_decode).collect()
}

#[cfg(test)]
pub mod tests {
    use serde_json::json;

    use super::*;

    pub const PASSWORD: &str = "p@ss'w\"${HOME}";

    /// A Store whose `${PW}` is [`PASSWORD`] and whose `${HOST}` is `::1`.
    pub fn store(type_: &str, connection: Value, secrets: Value) -> Store<'static> {
        let access = json!({
            "name": "main", "connector": type_, "type": type_, "connection": connection, "secrets": secrets,
            "variables": {"PW": PASSWORD, "HOST": "::1"},
        });
        Store::new(Box::leak(Box::new(serde_json::from_value(access).unwrap())), |value| Some(value.into()))
    }

    #[test]
    fn values_go_into_parsed_settings_and_are_encoded_in_urls() {
        let connection = json!({"n": 1, "auth": [{"key": "${PW}"}], "url": "https://u:${PW}@h/"});
        let url = "https://u:p%40ss%27w%22%24%7BHOME%7D@h/";
        assert_eq!(
            Value::from(store("other", connection, json!({"pin": "007"})).settings().unwrap()),
            json!({"n": 1, "auth": [{"key": PASSWORD}], "url": url, "pin": "007"})
        );
    }

    #[test]
    fn an_ipv6_host_from_a_variable_gets_brackets() {
        let store = store("postgres", json!({"host": "${HOST}", "port": 5432, "schema": "s"}), json!({}));
        assert_eq!(store.dsn(&["schema"]).unwrap(), "postgresql://[::1]:5432");
    }

    #[test]
    fn a_variable_without_a_value_is_named() {
        let error = store("other", json!({"a": "${GONE}"}), json!({})).settings().unwrap_err();
        assert!(error.to_string().starts_with("store \"main\": ${GONE} has no value"), "{error}");
    }

    #[test]
    fn finds_literal_credentials_wherever_they_are() {
        let connection = json!({
            "url": "postgres://u:in%2Furl@h/db?sslpassword=in-query", "keywords": "host=h password='in keywords'",
            "odbc": "Server=h;Pwd=in-odbc", "auth": {"api_key": "nested"}, "password": 1234, "region": "plain",
            "account": r#"{"private_key": "in-json"}"#,
        });
        let found = store("other", connection, json!({"login": "literal"})).credentials();
        let expected =
            ["in/url", "in-query", "in keywords", "in-odbc", "nested", "1234", "in-json", "literal", PASSWORD];
        for credential in expected {
            assert!(found.iter().any(|it| it == credential), "{credential} in {found:?}");
        }
        assert!(!found.contains(&"plain".into()));
    }
}
