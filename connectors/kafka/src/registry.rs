//! A schema registry that has Confluent's API. Its calls block.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use datakit_connector::Settings;
use datakit_connector_cloud::{HeaderValue, Http, Method, StatusCode, authorize, request};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use prost_reflect::FileDescriptor;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::runtime::Handle;

use crate::schemas::{Member, avro, json_schema, protobuf};

/// A message starts with this, and then has its schema's id in four bytes.
pub const MAGIC: u8 = 0;
const CONTENT_TYPE: &str = "application/vnd.schemaregistry.v1+json";
const LONGEST_MESSAGE: usize = 500;

pub struct Registry {
    url: String,
    authorization: Option<String>,
    http: Http,
    runtime: Handle,
    known: Mutex<HashMap<u32, Arc<Schema>>>,
}

pub enum Schema {
    Avro(Box<avro::Decoder>, Member),
    Json(Member),
    Protobuf(FileDescriptor),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
struct Reference {
    name: String,
    subject: String,
    version: i64,
}

/// The id of its schema, and the rest of it. None if it is not in a registry's framing.
pub fn unframe(message: &[u8]) -> Option<(u32, &[u8])> {
    let (id, rest) = message.strip_prefix(&[MAGIC])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), rest))
}

fn of_subject(subject: &str) -> String {
    format!("subjects/{}/versions", utf8_percent_encode(subject, NON_ALPHANUMERIC))
}

impl Registry {
    /// None if the Store has none.
    pub fn new(settings: &Settings) -> Result<Option<Registry>> {
        let Some(url) = settings.text(&["schema_registry"]) else { return Ok(None) };
        ensure!(
            url::Url::parse(&url).is_ok_and(|url| url.scheme().starts_with("http") && url.password().is_none()),
            "spec.connection.schema_registry must be an https:// or http:// URL; a password goes in schema_registry_password"
        );
        let [user, password, token] =
            ["username", "password", "token"].map(|key| settings.text(&[&format!("schema_registry_{key}")]));
        let basic = user.map(|user| {
            format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{}", password.unwrap_or_default())))
        });
        Ok(Some(Registry {
            url: url.trim_end_matches('/').into(),
            authorization: token.map(|token| format!("Bearer {token}")).or(basic),
            http: Http::new(settings)?,
            runtime: Handle::current(),
            known: Mutex::default(),
        }))
    }

    /// None if the registry has no such id.
    pub fn schema(&self, id: u32) -> Result<Option<Arc<Schema>>> {
        let known = || self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(schema) = known().get(&id) {
            return Ok(Some(schema.clone()));
        }
        let Some(registered) = self.get(&format!("schemas/ids/{id}"))? else { return Ok(None) };
        let schema =
            self.compile(registered).with_context(|| format!("the schema {id} of the registry {}", self.url))?;
        Ok(Some(known().entry(id).or_insert(Arc::new(schema)).clone()))
    }

    pub fn has(&self, subject: &str) -> Result<bool> {
        Ok(self.get(&of_subject(subject))?.is_some())
    }

    /// The newest first. Empty if there is no such subject.
    pub fn versions(&self, subject: &str) -> Result<Vec<Schema>> {
        let listed = self.get(&of_subject(subject))?.map(serde_json::from_value::<BTreeSet<i64>>).transpose()?;
        let version = |number: &i64| {
            let registered = self.get(&format!("{}/{number}", of_subject(subject)))?.context("it has been deleted")?;
            self.compile(registered).with_context(|| format!("version {number} of the subject {subject:?}"))
        };
        listed.iter().flatten().rev().map(version).collect()
    }

    /// Gives its id, whether or not the subject had it already.
    pub fn register(&self, subject: &str, avro: &Value) -> Result<u32> {
        let (status, answer) =
            self.call(Method::POST, &of_subject(subject), json!({"schema": avro.to_string()}).to_string().into())?;
        if status == StatusCode::CONFLICT {
            bail!(
                "the registry finds the new columns incompatible with the subject {subject:?}; declare their earlier types \
                 in the output's schema, or write to a new topic"
            );
        }
        self.check(status, &answer).with_context(|| format!("cannot register a schema as {subject:?}"))?;
        answer["id"].as_u64().and_then(|id| id.try_into().ok()).context("the registry gave no id")
    }

    /// How many subjects this user sees.
    pub fn count_subjects(&self) -> Result<usize> {
        let subjects = self.get("subjects")?.and_then(|all| Some(all.as_array()?.len()));
        subjects.with_context(|| format!("{} is no schema registry; check the Store's schema_registry", self.url))
    }

    fn compile(&self, registered: Value) -> Result<Schema> {
        let Registered { schema, schema_type, references } = serde_json::from_value(registered)?;
        let mut referred = Vec::new();
        self.add_referred(references, &mut BTreeSet::new(), &mut referred)?;
        // Not every registry says which kind a schema is.
        let as_json = serde_json::from_str::<Value>(&schema).ok();
        let is_json_schema =
            |it: &Value| it["type"] == "object" || it.get("properties").or(it.get("$schema")).is_some();
        Ok(match (schema_type.as_deref(), as_json) {
            (Some("PROTOBUF"), _) | (_, None) => Schema::Protobuf(protobuf::compile(&schema, referred)?),
            (kind, Some(json)) if kind == Some("JSON") || is_json_schema(&json) => {
                Schema::Json(json_schema::describe(&json))
            }
            _ => {
                let (decoder, described) =
                    avro::Decoder::new(&schema, &Vec::from_iter(referred.into_iter().map(|it| it.1)))?;
                Schema::Avro(decoder.into(), described)
            }
        })
    }

    /// Each name and text, after those that it refers to.
    fn add_referred(
        &self,
        references: Option<Vec<Reference>>,
        seen: &mut BTreeSet<String>,
        all: &mut Vec<(String, String)>,
    ) -> Result<()> {
        for Reference { name, subject, version } in references.into_iter().flatten() {
            if seen.insert(name.clone()) {
                let found = self.get(&format!("{}/{version}?deleted=true", of_subject(&subject)))?;
                let found: Registered =
                    serde_json::from_value(found.with_context(|| format!("it refers to {name}, which is gone"))?)?;
                self.add_referred(found.references, seen, all)?;
                all.push((name, found.schema));
            }
        }
        Ok(())
    }

    fn get(&self, path: &str) -> Result<Option<Value>> {
        match self.call(Method::GET, path, Bytes::new())? {
            (StatusCode::NOT_FOUND, _) => Ok(None),
            (status, answer) => self.check(status, &answer).map(|()| Some(answer)),
        }
    }

    fn call(&self, method: Method, path: &str, body: Bytes) -> Result<(StatusCode, Value)> {
        let mut request = request(method, &format!("{}/{path}", self.url), body)?;
        request.headers_mut().insert("content-type", HeaderValue::from_static(CONTENT_TYPE));
        self.authorization.iter().try_for_each(|credential| authorize(&mut request, credential))?;
        let sent = self.runtime.block_on(self.http.send(|| std::future::ready(Ok(request.clone()))));
        let (status, answer) = sent.map_err(|error| {
            anyhow::anyhow!("cannot reach {} (check the Store's schema_registry): {error:#}", self.url)
        })?;
        Ok((status, serde_json::from_slice(&answer).unwrap_or_default()))
    }

    fn check(&self, status: StatusCode, answer: &Value) -> Result<()> {
        let said = answer["message"].as_str().unwrap_or_default();
        let is_denied = [401, 403].contains(&status.as_u16());
        let fix = if is_denied { " (check schema_registry_username and schema_registry_password)" } else { "" };
        let message = format!(
            "the registry {} answers {status}{fix} {}",
            self.url,
            &said[..said.floor_char_boundary(LONGEST_MESSAGE)]
        );
        ensure!(status.is_success(), "{}", message.trim_end());
        Ok(())
    }
}
