//! Requests to a service beside the bucket, which is waited for as the bucket is.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use datakit_connector::{Cause, Environment, Settings, progress::note_movement};
use object_store::client::{HttpClient, HttpConnector, HttpErrorKind, HttpRequest};
use reqwest::{
    Method, StatusCode,
    header::{AUTHORIZATION, HeaderValue},
};

use super::{client, patience::Patient};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Catalogs also answer 500 to a request that can never succeed.
const RETRIES_OF_500: usize = 3;

/// A client that tries again.
pub struct Http {
    client: HttpClient,
    retries: usize,
}

/// With no headers.
pub fn request(method: Method, url: &str, body: Bytes) -> Result<HttpRequest> {
    let mut request = HttpRequest::new(body.into());
    *request.method_mut() = method;
    *request.uri_mut() = url.parse().context("it is no valid URL")?;
    Ok(request)
}

/// `credential` is the whole value of the header.
pub fn authorize(request: &mut HttpRequest, credential: &str) -> Result<()> {
    let mut value = HeaderValue::from_str(credential.trim()).context("a token is not one line of text")?;
    value.set_sensitive(true);
    request.headers_mut().insert(AUTHORIZATION, value);
    Ok(())
}

impl Http {
    /// It goes by the Store's `max_retries`.
    pub fn new(settings: &Settings) -> Result<Http> {
        let retries = settings.count(&["max_retries"])?.unwrap_or(usize::MAX);
        Ok(Http { client: Patient::new(settings, &Environment::default())?.connect(&client())?, retries })
    }

    /// `make` is called for each try, as a signature or a token may have grown old.
    pub async fn send<F: Future<Output = Result<HttpRequest>>>(
        &self,
        make: impl Fn() -> F,
    ) -> Result<(StatusCode, Bytes)> {
        let (mut pause, mut retried) = (FIRST_PAUSE, 0);
        loop {
            let outcome = self.client.execute(make().await?).await;
            let may_pass = match &outcome {
                Ok(response) if response.status() == StatusCode::INTERNAL_SERVER_ERROR => retried < RETRIES_OF_500,
                Ok(response) => matches!(response.status().as_u16(), 408 | 429 | 500..),
                Err(error) => error.kind() == HttpErrorKind::Request,
            };
            if !may_pass || retried >= self.retries {
                let response = outcome
                    .map_err(|error| Cause::Address.with(format!("{:#}", anyhow::Error::from(error).root_cause())))?;
                note_movement();
                return Ok((response.status(), response.into_body().bytes().await?));
            }
            tokio::time::sleep(pause).await;
            (pause, retried) = ((pause * 3).min(LONGEST_PAUSE), retried + 1);
        }
    }
}
