//! Signatures for AWS's other services, by the identity that a Store's bucket would be reached with.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use aws_sigv4::{
    http_request::{SignableBody, SignableRequest, SignatureLocation, SigningSettings, sign},
    sign::v4::SigningParams,
};
use datakit_connector::{Environment, Settings};
use object_store::{
    aws::{AwsAuthorizer, AwsCredentialProvider},
    client::HttpRequest,
};
use url::Url;

use crate::{Access, patience::Patient, profile::Profile, s3};

const NO_CREDENTIALS: &str = "there are no AWS credentials to sign with";

/// For one service in one region.
pub struct AwsSigner {
    credentials: AwsCredentialProvider,
    service: String,
    /// The one that was given, or else the Store's, the environment's or the profile's.
    pub region: String,
}

impl AwsSigner {
    /// It asks no server.
    pub fn new(
        settings: &Settings,
        environment: &Environment,
        service: &str,
        region: Option<String>,
    ) -> Result<AwsSigner> {
        let inherited = ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| environment.get(*name).cloned());
        let region = match region.or(settings.text(&["region"])).or(inherited) {
            Some(region) => region,
            None => {
                Profile::load(environment)?.region.context("spec.connection.region is missing; add it to the Store")?
            }
        };
        let mut settings = settings.clone();
        settings.0.extend([("bucket".into(), "unused".into()), ("region".into(), region.as_str().into())]);
        let access =
            Access { settings: &settings, environment, connector: Patient::new(&settings, environment)?, lender: None };
        Ok(AwsSigner { credentials: s3(access)?.credentials().clone(), service: service.into(), region })
    }

    /// In its headers.
    pub async fn sign(&self, request: &mut HttpRequest) -> Result<()> {
        let credential = self.credentials.get_credential().await.context(NO_CREDENTIALS)?;
        Ok(AwsAuthorizer::new(&credential, &self.service, &self.region).try_authorize(request, None)?)
    }

    /// In its query, for a GET within `life`.
    pub async fn presign(&self, mut url: Url, life: Duration) -> Result<Url> {
        let it = self.credentials.get_credential().await.context(NO_CREDENTIALS)?;
        let identity =
            aws_credential_types::Credentials::new(&it.key_id, &it.secret_key, it.token.clone(), None, "store").into();
        let mut settings = SigningSettings::default();
        (settings.signature_location, settings.expires_in) = (SignatureLocation::QueryParams, Some(life));
        let parameters = SigningParams::builder().identity(&identity).region(&self.region).name(&self.service);
        let parameters = parameters.time(SystemTime::now()).settings(settings).build()?.into();
        let request = SignableRequest::new("GET", url.as_str(), std::iter::empty(), SignableBody::Bytes(&[]))?;
        let (signature, _) = sign(request, &parameters)?.into_parts();
        url.query_pairs_mut().extend_pairs(signature.params());
        Ok(url)
    }
}
