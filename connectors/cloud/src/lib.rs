//! Clients for the three clouds, from a Store's settings or else the identity that the environment gives; and for
//! the HTTP services beside a Store, such as a catalog or a schema registry.

mod aws;
mod http;
mod listings;
mod loans;
mod oauth;
mod patience;
mod profile;

use std::{str::FromStr, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use datakit_connector::{Cause, Environment, Settings};
use object_store::{
    BackoffConfig, ClientOptions, RetryConfig, StaticCredentialProvider,
    aws::{AmazonS3, AmazonS3Builder, AwsCredential},
    azure::{AzureCredential, MicrosoftAzure, MicrosoftAzureBuilder},
    gcp::{GcpCredential, GoogleCloudStorage, GoogleCloudStorageBuilder},
};

pub use reqwest::{Method, StatusCode, header::HeaderValue};

pub use self::{
    aws::AwsSigner,
    http::{Http, authorize, request},
    listings::OddKeys,
    loans::{Lender, Loan},
    oauth::{OAuthClient, Token},
    patience::{Patient, Refusal},
};
use self::{loans::Borrowed, profile::Profile};

/// Tries end by the clock, unless `max_retries` is set.
const RETRIES: usize = 10_000;
/// A request is not signed again, and its credentials may last only five minutes more.
const RETRY_TIMEOUT: Duration = Duration::from_secs(280);
/// For one request, which moves a few mebibytes.
const TIMEOUT: Duration = Duration::from_secs(300);

const ENCRYPTION: &str = "server_side_encryption_configuration.server_side_encryption";
const KMS_KEY: &str = "server_side_encryption_configuration.sse_kms_key_id";

/// What a client is made from.
pub struct Access<'a> {
    /// The Store's.
    pub settings: &'a Settings,
    /// For a Store that has no credentials.
    pub environment: &'a Environment,
    /// How its requests are sent.
    pub connector: Patient,
    /// Its credentials take the place of the Store's.
    pub lender: Option<Arc<dyn Lender>>,
}

/// S3, or a server that speaks it.
pub fn s3(Access { settings, environment, connector, mut lender }: Access) -> Result<AmazonS3> {
    let credentials = [
        ("aws_access_key_id", &["accessKeyId", "access_key_id"][..]),
        ("aws_secret_access_key", &["secretAccessKey", "secret_access_key"]),
        ("aws_session_token", &["sessionToken", "session_token"]),
    ];
    let others = [
        ("aws_region", &["region"][..]),
        ("aws_endpoint_url_s3", &["endpoint"]),
        ("aws_server_side_encryption", &[ENCRYPTION]),
        ("aws_sse_kms_key_id", &[KMS_KEY]),
    ];
    let mut options = options(settings, environment, "AWS_", &credentials, &others)?;
    if settings.text(&[KMS_KEY]).is_some() {
        let encryption = settings.text(&[ENCRYPTION]).unwrap_or("aws:kms".into());
        ensure!(
            encryption.starts_with("aws:kms"),
            "spec.connection.{KMS_KEY} is for aws:kms; remove it, or {ENCRYPTION}"
        );
        options.push(("aws_server_side_encryption".into(), encryption));
    }
    for (key, option, value) in
        [("requester_pays", "aws_request_payer", "true"), ("checksums", "aws_checksum_algorithm", "sha256")]
    {
        options.extend((settings.flag(&[key])? == Some(true)).then(|| (option.into(), value.into())));
    }
    let has = |start: &str| options.iter().any(|(name, _)| name.starts_with(start));
    let has_keys = lender.is_some()
        || ["aws_access_key_id", "aws_web_identity_token_file", "aws_skip_signature"].into_iter().any(has);
    let has_container_role = has("aws_container_credentials");
    // As for `aws`, a profile comes after the variables, and before the container's or the machine's role.
    if !has_keys || environment.contains_key("AWS_ACCESS_KEY_ID") && settings.text(credentials[0].1).is_none() {
        let profile = Profile::load(environment)?;
        lender = lender.or(profile.lender.filter(|_| !has_keys));
        let defaults = [("aws_default_region", profile.region), ("aws_endpoint", profile.endpoint)];
        let unset =
            defaults.into_iter().filter(|(name, _)| !(has(name) || name.ends_with("region") && has("aws_region")));
        options =
            Vec::from_iter(unset.filter_map(|(name, value)| Some((name.to_string(), value?))).chain(options.clone()));
    }
    let has_identity = has_keys || has_container_role || lender.is_some();
    ensure!(
        has_identity || environment.get("AWS_EC2_METADATA_DISABLED").is_none_or(|it| !it.eq_ignore_ascii_case("true")),
        "there are no credentials; set the Store's spec.secrets.accessKeyId and secretAccessKey, or give the pod an identity"
    );
    let (bucket, has_endpoint) = (
        settings.required("bucket")?,
        options.iter().any(|(name, _)| name.starts_with("aws_endpoint") && !name.ends_with("sts")),
    );
    let is_path_style =
        settings.flag(&["use_path_style", "path_style"])?.unwrap_or(has_endpoint || bucket.contains('.'));
    let mut builder = AmazonS3Builder::new().with_client_options(client()).with_retry(retry(settings)?);
    builder = builder.with_http_connector(connector);
    // Not every server that speaks S3 has the call that deletes many objects.
    builder = configure(builder.with_disable_bulk_delete(true), options, AmazonS3Builder::with_config);
    // The client wants the bucket in the endpoint itself.
    if let Some((scheme, host)) =
        settings.text(&["endpoint"]).as_deref().and_then(|it| it.split_once("://")).filter(|_| !is_path_style)
    {
        builder = builder.with_config("aws_endpoint_url_s3".parse()?, format!("{scheme}://{bucket}.{host}"));
    }
    if let Some(lender) = lender {
        let credential =
            |Loan { key_id, secret, session }| AwsCredential { key_id, secret_key: secret, token: session };
        builder = builder.with_credentials(Arc::new(Borrowed(lender, credential)));
    }
    Ok(builder.with_bucket_name(bucket).with_virtual_hosted_style_request(!is_path_style).build()?)
}

/// Google Cloud Storage.
pub fn gcs(Access { settings, environment, connector, lender }: Access) -> Result<GoogleCloudStorage> {
    let credentials = [("google_service_account_key", &["service_account_key_json"][..])];
    let options = options(settings, environment, "GOOGLE_", &credentials, &[("google_base_url", &["endpoint"])])?;
    let builder = GoogleCloudStorageBuilder::new().with_client_options(client()).with_retry(retry(settings)?);
    let builder = builder.with_http_connector(connector);
    let mut builder = configure(builder, options, GoogleCloudStorageBuilder::with_config);
    // Told only to skip signatures, the client would still ask the metadata server for a token to upload with.
    if settings.flag(&["anonymous"])? == Some(true) {
        builder =
            builder.with_credentials(Arc::new(StaticCredentialProvider::new(GcpCredential { bearer: String::new() })));
    }
    if let Some(lender) = lender {
        builder = builder.with_credentials(Arc::new(Borrowed(lender, |loan| GcpCredential { bearer: loan.secret })));
    }
    Ok(builder.with_bucket_name(settings.required("bucket")?).build()?)
}

/// Azure Blob Storage.
pub fn azure(Access { settings, environment, connector, lender }: Access) -> Result<MicrosoftAzure> {
    let credentials =
        [("azure_storage_account_key", &["account_key"][..]), ("azure_storage_sas_token", &["sas_token"])];
    let options = options(settings, environment, "AZURE_", &credentials, &[("azure_storage_endpoint", &["endpoint"])])?;
    let builder = MicrosoftAzureBuilder::new().with_client_options(client()).with_retry(retry(settings)?);
    let builder = builder.with_http_connector(connector);
    let mut builder = configure(builder, options, MicrosoftAzureBuilder::with_config);
    if let Some(lender) = lender {
        let signature =
            |loan: Loan| AzureCredential::SASToken(object_store::azure::split_sas(&loan.secret).unwrap_or_default());
        builder = builder.with_credentials(Arc::new(Borrowed(lender, signature)));
    }
    Ok(builder
        .with_account(settings.required("storage_account")?)
        .with_container_name(settings.required("container")?)
        .build()?)
}

/// The client's own name for an option, and the settings that give it.
type Mapping<'a> = [(&'a str, &'a [&'a str])];

/// Later ones win. A Store that has credentials takes nothing from the environment, so two identities never mix.
fn options(
    settings: &Settings,
    environment: &Environment,
    prefix: &str,
    credentials: &Mapping,
    others: &Mapping,
) -> Result<Vec<(String, String)>> {
    let given = |mapping: &Mapping| -> Vec<_> {
        mapping.iter().filter_map(|(name, keys)| Some((name.to_string(), settings.text(keys)?))).collect()
    };
    let mut options = given(credentials);
    if settings.flag(&["anonymous"])? == Some(true) {
        options = vec![(format!("{}skip_signature", prefix.to_lowercase()), "true".into())];
    }
    let has_own = !options.is_empty();
    let is_inherited = |name: &str| name.starts_with(prefix) && (!has_own || name.ends_with("_REGION"));
    let inherited = environment.iter().filter(|(name, value)| is_inherited(name) && !value.is_empty());
    options.extend(inherited.map(|(name, value)| (name.to_lowercase(), value.clone())));
    if let Some(endpoint) = settings.text(&["endpoint"]) {
        ensure!(
            endpoint.starts_with("https://") || endpoint.starts_with("http://"),
            "spec.connection.endpoint must start with https:// or http://"
        );
    }
    Ok([options, given(others)].concat())
}

fn configure<B, K: FromStr>(builder: B, options: Vec<(String, String)>, set: impl Fn(B, K, String) -> B) -> B {
    let known = options.into_iter().filter_map(|(name, value)| Some((name.parse().ok()?, value)));
    known.fold(builder, |builder, (key, value)| set(builder, key, value))
}

fn client() -> ClientOptions {
    // An error says only that a provider is installed already.
    #[expect(deprecated, reason = "ring is the provider of the workspace")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    ClientOptions::new().with_allow_http(true).with_timeout(TIMEOUT)
}

fn retry(settings: &Settings) -> Result<RetryConfig> {
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(5), base: 3.0, ..BackoffConfig::default() };
    Ok(RetryConfig {
        backoff,
        max_retries: settings.count(&["max_retries"])?.unwrap_or(RETRIES),
        retry_timeout: RETRY_TIMEOUT,
    })
}

/// For an error of S3's that a setting cures.
pub fn advice(message: &str) -> Option<&'static str> {
    let needs_checksums = message.contains("Object Lock") && message.contains("InvalidRequest");
    needs_checksums.then_some(" (the bucket has Object Lock; set checksums: true in the Store)")
}

/// From the service's error code, or the HTTP status. The library passes those on only within its message.
pub fn cause(message: &str) -> Option<Cause> {
    const CODES: [(&[&str], Cause); 6] = [
        (&["NoSuchBucket", "ContainerNotFound"], Cause::Bucket),
        (&["InvalidAccessKeyId"], Cause::AccessKey),
        (&["SignatureDoesNotMatch"], Cause::SecretKey),
        (&["403 Forbidden", "401 Unauthorized"], Cause::Denied),
        (&["redirect", "Redirect", "AuthorizationHeaderMalformed", "IllegalLocationConstraint"], Cause::Region),
        (&["error sending request", "went silent"], Cause::Address),
    ];
    CODES.iter().find(|(codes, _)| codes.iter().any(|code| message.contains(code))).map(|(_, cause)| *cause)
}
