//! How a request tells the catalog who sends it.

use anyhow::{Result, bail};
use datakit_connector::{Environment, Settings};
use datakit_connector_cloud::{AwsSigner, OAuthClient, authorize};
use object_store::client::HttpRequest;

pub enum Auth {
    None,
    Token(String),
    Client(OAuthClient),
    SigV4(AwsSigner),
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
                let uri = settings.text(&["catalog.oauth_uri"]).unwrap_or(format!("{catalog_uri}/v1/oauth/tokens"));
                Auth::Client(OAuthClient::new(settings, uri, id, secret, Some(scope))?)
            }
            (None, Some(_), None, None) => {
                bail!("spec.connection.catalog.client_id needs spec.secrets.catalog_client_secret")
            }
            (None, None, None, Some(service)) => Auth::SigV4(AwsSigner::new(
                settings,
                environment,
                &service,
                settings.text(&["catalog.signing_region"]),
            )?),
            _ => bail!("set only one of catalog_token, catalog_client_secret and catalog.signing_name in the Store"),
        })
    }

    pub async fn apply(&self, request: &mut HttpRequest) -> Result<()> {
        match self {
            Auth::None => Ok(()),
            Auth::Token(token) => authorize(request, &format!("Bearer {token}")),
            Auth::Client(client) => authorize(request, &format!("Bearer {}", client.token().await?.text)),
            Auth::SigV4(signer) => signer.sign(request).await,
        }
    }

    /// After a refusal. Says whether another try would come with another token.
    pub async fn forget(&self) -> bool {
        matches!(self, Auth::Client(client) if client.forget().await)
    }
}
