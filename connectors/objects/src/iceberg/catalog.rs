//! The calls of the REST protocol.

use std::{collections::BTreeMap, fmt};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use datakit_connector::{Cause, Diagnosed, Environment, Settings};
use datakit_connector_cloud::{self as cloud, HeaderValue, Http, Method, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    auth::Auth,
    metadata::{Metadata, PLACEHOLDER},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const LONGEST_MESSAGE: usize = 500;

pub struct Catalog {
    uri: String,
    settings: Settings,
    http: Http,
    auth: Auth,
    /// What every path but that of the configuration starts with.
    base: OnceCell<String>,
}

#[derive(Clone)]
pub struct TableName {
    pub namespace: Vec<String>,
    pub name: String,
}

/// A table, and what the catalog says of how to reach its files.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Table {
    pub metadata_location: Option<String>,
    pub metadata: Metadata,
    config: Option<BTreeMap<String, String>>,
    storage_credentials: Option<Vec<StorageCredential>>,
}

#[derive(Deserialize)]
struct StorageCredential {
    prefix: String,
    config: BTreeMap<String, String>,
}

pub struct Answer {
    pub status: StatusCode,
    body: Bytes,
    /// It completes "cannot".
    action: String,
}

impl Catalog {
    pub fn new(settings: &Settings, environment: &Environment) -> Result<Catalog> {
        let uri = settings.text(&["catalog.uri"]);
        let uri = uri.context("format: iceberg needs a catalog; set spec.connection.catalog.uri in the Store")?;
        let is_plain =
            |url: url::Url| url.scheme().starts_with("http") && url.password().is_none() && url.query().is_none();
        ensure!(
            url::Url::parse(&uri).is_ok_and(is_plain),
            "spec.connection.catalog.uri must be an https:// or http:// URL, with no password or parameters"
        );
        let uri = uri.trim_end_matches('/').trim_end_matches("/v1").to_string();
        let auth = Auth::new(&uri, settings, environment)?;
        Ok(Catalog { uri, settings: settings.clone(), http: Http::new(settings)?, auth, base: OnceCell::new() })
    }

    /// None if there is no such table.
    pub async fn load(&self, name: &TableName) -> Result<Option<Table>> {
        let answer = self.call(Method::GET, &self.table_url(name).await?, Bytes::new(), format!("load {name}")).await?;
        answer.unless_absent().map(Answer::json).transpose()
    }

    /// A catalog gives a table a location only once it exists. Another writer may make it first.
    pub async fn create(&self, table: &TableName) -> Result<()> {
        let (url, namespace) = (self.namespace_url(&table.namespace).await?, table.namespace.join("."));
        let found = self.call(Method::GET, &url, Bytes::new(), format!("load the namespace {namespace}")).await?;
        if found.status == StatusCode::NOT_FOUND {
            let (url, request) = (format!("{}/namespaces", self.base().await?), json!({"namespace": table.namespace}));
            self.add(&url, request, format!("create the namespace {namespace}")).await?;
        }
        let column = json!({"id": 1, "name": PLACEHOLDER, "required": false, "type": "string"});
        let request = json!({
            "name": table.name,
            "schema": {"type": "struct", "schema-id": 0, "fields": [column]},
            "properties": {"format-version": "2", "write.metadata.delete-after-commit.enabled": "true"},
        });
        self.add(&format!("{url}/tables"), request, format!("create {table}")).await
    }

    async fn add(&self, url: &str, request: Value, action: String) -> Result<()> {
        let answer = self.call(Method::POST, url, request.to_string().into(), action).await?;
        if answer.is_conflict() { Ok(()) } else { answer.check() }
    }

    /// The request may have been sent several times, and then conflicts with itself.
    pub async fn update(&self, name: &TableName, request: Bytes) -> Result<Answer> {
        self.call(Method::POST, &self.table_url(name).await?, request, format!("commit to {name}")).await
    }

    /// None if there is no such namespace.
    pub async fn tables(&self, namespace: &[String]) -> Result<Option<Vec<String>>> {
        let (url, mut names, mut page) = (self.namespace_url(namespace).await?, Vec::new(), String::new());
        loop {
            let action = format!("list the namespace {}", namespace.join("."));
            let answer = self.call(Method::GET, &format!("{url}/tables{page}"), Bytes::new(), action).await?;
            let Some(listed) = answer.unless_absent().map(Answer::json::<Value>).transpose()? else { return Ok(None) };
            let identifiers = listed["identifiers"].as_array().into_iter().flatten();
            names.extend(identifiers.filter_map(|it| it["name"].as_str()).map(String::from));
            match listed["next-page-token"].as_str().filter(|token| !token.is_empty()) {
                Some(token) => page = format!("?pageToken={}", encode(token)),
                None => return Ok(Some(names)),
            }
        }
    }

    async fn base(&self) -> Result<&String> {
        let ask = async || {
            let warehouse = self.settings.text(&["catalog.warehouse"]).map(|it| format!("?warehouse={}", encode(&it)));
            let url = format!("{}/v1/config{}", self.uri, warehouse.unwrap_or_default());
            let action = "read the configuration (check catalog.uri and catalog.warehouse)".into();
            let config: Value = self.call(Method::GET, &url, Bytes::new(), action).await?.json()?;
            let said = |kind: &str| config[kind]["prefix"].as_str().map(String::from);
            let prefix = said("overrides").or(self.settings.text(&["catalog.prefix"])).or(said("defaults"));
            Ok(format!("{}/v1/{}", self.uri, prefix.unwrap_or_default()).trim_end_matches('/').to_string())
        };
        self.base.get_or_try_init(ask).await
    }

    async fn namespace_url(&self, namespace: &[String]) -> Result<String> {
        Ok(format!("{}/namespaces/{}", self.base().await?, segment(&namespace.join("\u{1f}"))?))
    }

    async fn table_url(&self, TableName { namespace, name }: &TableName) -> Result<String> {
        Ok(format!("{}/tables/{}", self.namespace_url(namespace).await?, segment(name)?))
    }

    async fn call(&self, method: Method, url: &str, body: Bytes, action: String) -> Result<Answer> {
        let action = format!("{action} at the catalog {}", self.uri);
        let request = || async {
            let mut request = cloud::request(method.clone(), url, body.clone())?;
            request.headers_mut().insert("content-type", HeaderValue::from_static("application/json"));
            request.headers_mut().insert("x-iceberg-access-delegation", HeaderValue::from_static("vended-credentials"));
            self.auth.apply(&mut request).await.map(|()| request)
        };
        let mut sent = self.http.send(request).await;
        // 419 is the protocol's own, for a token that has expired.
        if matches!(&sent, Ok((status, _)) if [401, 419].contains(&status.as_u16())) && self.auth.forget().await {
            sent = self.http.send(request).await;
        }
        let (status, body) = sent.with_context(|| format!("cannot {action}"))?;
        Ok(Answer { status, body, action })
    }
}

fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

fn segment(name: &str) -> Result<String> {
    ensure!(!["", ".", ".."].contains(&name), "a catalog cannot have the name {name:?}; choose another");
    Ok(encode(name))
}

impl Answer {
    pub fn is_conflict(&self) -> bool {
        self.status == StatusCode::CONFLICT
    }

    fn unless_absent(self) -> Option<Answer> {
        (self.status != StatusCode::NOT_FOUND).then_some(self)
    }

    pub fn check(&self) -> Result<()> {
        let Answer { status, body, action } = self;
        if status.is_success() {
            return Ok(());
        }
        let answer: Value = serde_json::from_slice(body).unwrap_or_default();
        let said = answer["error"]["message"].as_str().or(answer["message"].as_str()).unwrap_or_default();
        let said = &said[..said.floor_char_boundary(LONGEST_MESSAGE)];
        let is_denied = [401, 403, 419].contains(&status.as_u16());
        let fix = if is_denied { " (check the Store's credentials for the catalog, and what they may do)" } else { "" };
        let message = format!("cannot {action}{fix}: {status} {said}").trim_end().into();
        Err(Diagnosed { cause: is_denied.then_some(Cause::Denied), message }.into())
    }

    fn json<T: DeserializeOwned>(self) -> Result<T> {
        self.check()?;
        // Not the parser's own words, which may quote a credential.
        serde_json::from_slice(&self.body).map_err(|error| {
            anyhow::anyhow!(
                "cannot {}: from byte {} on, its answer is not as the protocol says",
                self.action,
                error.column()
            )
        })
    }
}

impl Table {
    /// Credentials for its location, among others.
    pub fn access(&self) -> BTreeMap<String, String> {
        let given = self
            .storage_credentials
            .iter()
            .flatten()
            .filter(|it| self.metadata.location.starts_with(it.prefix.trim_end_matches('/')));
        let nearest = given.max_by_key(|it| it.prefix.len()).map(|it| &it.config);
        self.config.iter().chain(nearest).flatten().map(|(key, value)| (key.clone(), value.clone())).collect()
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the Iceberg table {}.{}", self.namespace.join("."), self.name)
    }
}
