//! How a request tells the catalog who sends it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::{Cause, Environment, Settings};
use object_store::{
    aws::{AwsAuthorizer, AwsCredentialProvider},
    client::HttpRequest,
};
use reqwest::{
    Method,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
};
use serde_json::Value;
use tokio::sync::Mutex;
use url::form_urlencoded::Serializer;

use crate::cloud::{self, Http};

/// For a token whose answer does not say.
const USUAL_LIFE: u64 = 3600;

pub enum Auth {
    None,
    Token(String),
    /// OAuth's client credentials. The token is kept with the time at which it is to be renewed.
    Client {
        uri: String,
        form: String,
        token: Mutex<Option<(String, Instant)>>,
    },
    SigV4 {
        credentials: AwsCredentialProvider,
        service: String,
        region: String,
    },
}

impl Auth {
    pub fn new(catalog_uri: &str, settings: &Settings, environment: &Environment) -> Result<Auth> {
        let [token, id, secret, service] =
            ["catalog_token", "catalog.client_id", "catalog_client_secret", "catalog.signing_name"]
                .map(|key| settings.text(&[key]));
        Ok(match (token, id, secret, service) {
            (None, None, None, None) => Auth::None,
            (Some(token), None, None, None) => Auth::Token(token),
            (None, id, Some(secret), None) => {
                let scope = settings.text(&["catalog.scope"]).unwrap_or("catalog".into());
                let pairs = [("grant_type", "client_credentials".into()), ("client_secret", secret), ("scope", scope)];
                let form = Serializer::new(String::new())
                    .extend_pairs(pairs)
                    .extend_pairs(id.map(|id| ("client_id", id)))
                    .finish();
                let uri = settings.text(&["catalog.oauth_uri"]).unwrap_or(format!("{catalog_uri}/v1/oauth/tokens"));
                Auth::Client { uri, form, token: Mutex::default() }
            }
            (None, Some(_), None, None) => {
                bail!("spec.connection.catalog.client_id needs spec.secrets.catalog_client_secret")
            }
            (None, None, None, Some(service)) => {
                let inherited =
                    ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| environment.get(*name).cloned());
                let region = settings.text(&["catalog.signing_region", "region"]).or(inherited);
                let region = region.context("spec.connection.catalog.signing_name needs a region; set the Store's")?;
                Auth::SigV4 { credentials: cloud::aws_credentials(settings, environment)?, service, region }
            }
            _ => bail!("set only one of catalog_token, catalog_client_secret and catalog.signing_name in the Store"),
        })
    }

    pub async fn apply(&self, http: &Http, request: &mut HttpRequest) -> Result<()> {
        let token = match self {
            Auth::None => return Ok(()),
            Auth::Token(token) => token.clone(),
            Auth::Client { uri, form, token } => {
                let mut token = token.lock().await;
                let valid = match token.take().filter(|(_, until)| Instant::now() < *until) {
                    Some(valid) => valid,
                    None => fetch_token(http, uri, form).await?,
                };
                token.insert(valid).0.clone()
            }
            Auth::SigV4 { credentials, service, region } => {
                let credential =
                    credentials.get_credential().await.context("there are no AWS credentials to sign with")?;
                return Ok(AwsAuthorizer::new(&credential, service, region).try_authorize(request, None)?);
            }
        };
        let mut value = HeaderValue::from_str(&format!("Bearer {}", token.trim()))
            .context("the catalog's token is not one line")?;
        value.set_sensitive(true);
        request.headers_mut().insert(AUTHORIZATION, value);
        Ok(())
    }

    /// After a refusal. Says whether another try would come with another token.
    pub async fn forget(&self) -> bool {
        matches!(self, Auth::Client { token, .. } if token.lock().await.take().is_some())
    }
}

async fn fetch_token(http: &Http, uri: &str, form: &str) -> Result<(String, Instant)> {
    let started = Instant::now();
    let mut request =
        cloud::request(Method::POST, uri, form.to_string().into()).context("spec.connection.catalog.oauth_uri")?;
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    let (status, body) = http
        .send(|| std::future::ready(Ok(request.clone())))
        .await
        .with_context(|| format!("cannot get a token from {uri}"))?;
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    // Only the code, as a description may quote what was sent.
    let code = answer["error"].as_str().unwrap_or_default();
    ensure!(
        status.is_success(),
        Cause::Denied.with(format!(
            "{uri} gave no token: {status} {code}; check catalog.client_id, catalog_client_secret and catalog.scope"
        ))
    );
    let token = answer["access_token"]
        .as_str()
        .with_context(|| format!("{uri} gave no access_token; check catalog.oauth_uri"))?;
    let life = answer["expires_in"].as_u64().unwrap_or(USUAL_LIFE).min(24 * USUAL_LIFE);
    Ok((token.into(), started + Duration::from_secs(life) / 2))
}
