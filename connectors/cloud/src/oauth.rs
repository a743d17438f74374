//! OAuth's client credentials.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use datakit_connector::{Cause, Settings};
use reqwest::{
    Method,
    header::{CONTENT_TYPE, HeaderValue},
};
use serde_json::Value;
use tokio::sync::Mutex;
use url::form_urlencoded::Serializer;

use crate::http::{Http, request};

/// In seconds, for a token whose answer does not say.
const USUAL_LIFE: u64 = 3600;

/// It says who is asking until it ends.
#[derive(Clone)]
pub struct Token {
    /// As it is sent.
    pub text: String,
    /// When it ends.
    pub expiry: SystemTime,
}

/// Gets tokens, and keeps each for half of its life.
pub struct OAuthClient {
    uri: String,
    form: String,
    http: Http,
    /// With the time at which it is to be renewed.
    token: Mutex<Option<(Token, Instant)>>,
}

impl OAuthClient {
    /// `uri` is that of the server's tokens.
    pub fn new(
        settings: &Settings,
        uri: String,
        id: Option<String>,
        secret: String,
        scope: Option<String>,
    ) -> Result<Self> {
        let pairs = [
            ("grant_type", Some("client_credentials".into())),
            ("client_id", id),
            ("client_secret", Some(secret)),
            ("scope", scope),
        ];
        let form = Serializer::new(String::new())
            .extend_pairs(pairs.into_iter().filter_map(|(key, it)| Some((key, it?))))
            .finish();
        Ok(OAuthClient { uri, form, http: Http::new(settings)?, token: Mutex::default() })
    }

    /// One that is good for a while yet.
    pub async fn token(&self) -> Result<Token> {
        let mut token = self.token.lock().await;
        let valid = match token.take().filter(|(_, until)| Instant::now() < *until) {
            Some(valid) => valid,
            None => self.fetch().await.with_context(|| format!("cannot get a token from {}", self.uri))?,
        };
        Ok(token.insert(valid).0.clone())
    }

    /// After a refusal. Says whether another try would come with another token.
    pub async fn forget(&self) -> bool {
        self.token.lock().await.take().is_some()
    }

    async fn fetch(&self) -> Result<(Token, Instant)> {
        let (started, now) = (Instant::now(), SystemTime::now());
        let mut request = request(Method::POST, &self.uri, self.form.clone().into())?;
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        let (status, body) = self.http.send(|| std::future::ready(Ok(request.clone()))).await?;
        let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        // Only the code, as a description may quote what was sent.
        let code = answer["error"].as_str().unwrap_or_default();
        ensure!(
            status.is_success(),
            Cause::Denied.with(format!("{status} {code}; check the Store's client id, client secret and scope"))
        );
        let text = answer["access_token"].as_str().context("it gave no access_token; check the Store's oauth_uri")?;
        let life = Duration::from_secs(answer["expires_in"].as_u64().unwrap_or(USUAL_LIFE).min(24 * USUAL_LIFE));
        Ok((Token { text: text.into(), expiry: now + life }, started + life / 2))
    }
}
