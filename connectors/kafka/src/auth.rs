//! The tokens of SASL's OAUTHBEARER: a given one, an OAuth server's, or Amazon MSK's, which is a signed URL.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use datakit_connector::{Environment, Settings};
use datakit_connector_cloud::{AwsSigner, OAuthClient, Token};
use rdkafka::client::OAuthToken;
use tokio::runtime::Handle;
use url::Url;

pub const OAUTH: &str = "OAUTHBEARER";
pub const MSK: &str = "AWS_MSK_IAM";
/// The longest that MSK takes. A given token is offered anew as often.
const LIFE: Duration = Duration::from_secs(900);

pub struct Tokens {
    issuer: Issuer,
    runtime: Handle,
}

enum Issuer {
    Given(String),
    Server(OAuthClient),
    Msk(AwsSigner),
}

impl Tokens {
    /// None for a mechanism that has a password.
    pub fn new(mechanism: &str, settings: &Settings, environment: &Environment) -> Result<Option<Tokens>> {
        let issuer = match (mechanism, settings.text(&["token"])) {
            (MSK, _) => Issuer::Msk(AwsSigner::new(settings, environment, "kafka-cluster", None)?),
            (OAUTH, Some(token)) => Issuer::Given(token.trim().into()),
            (OAUTH, None) => {
                let given = settings.text(&["oauth_uri"]).zip(settings.text(&["client_secret"]));
                let (uri, secret) = given
                    .context("OAUTHBEARER needs oauth_uri, client_id and client_secret in the Store, or a token")?;
                Issuer::Server(OAuthClient::new(
                    settings,
                    uri,
                    settings.text(&["client_id"]),
                    secret,
                    settings.text(&["scope"]),
                )?)
            }
            _ => return Ok(None),
        };
        Ok(Some(Tokens { issuer, runtime: Handle::current() }))
    }

    /// It blocks.
    pub fn next(&self) -> Result<OAuthToken> {
        let expiry = SystemTime::now() + LIFE;
        let Token { text, expiry } = match &self.issuer {
            Issuer::Given(text) => Token { text: text.clone(), expiry },
            Issuer::Server(client) => self.runtime.block_on(client.token())?,
            Issuer::Msk(signer) => {
                let url = format!("https://kafka.{}.amazonaws.com/?Action=kafka-cluster%3AConnect", signer.region);
                let mut url = self.runtime.block_on(signer.presign(Url::parse(&url)?, LIFE))?;
                url.query_pairs_mut().append_pair("User-Agent", concat!("datakit/", env!("CARGO_PKG_VERSION")));
                Token { text: BASE64_URL_SAFE_NO_PAD.encode(url.as_str()), expiry }
            }
        };
        let lifetime_ms = expiry.duration_since(UNIX_EPOCH)?.as_millis().try_into()?;
        Ok(OAuthToken { token: text, principal_name: "datakit".into(), lifetime_ms })
    }
}
