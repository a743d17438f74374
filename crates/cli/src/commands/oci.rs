//! Reading and writing an artifact in an OCI registry.
//!
//! `oci-client` 0.18 reads a manifest of any size, and sends the login to a token server that has no TLS. It and
//! `reqwest` 0.13 drop a credential at a redirect to another host, but send it again if that host redirects to itself.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use docker_credential::DockerCredential;
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};
use ureq::{
    Agent, Body,
    http::{Method, Request, Response},
    tls::{RootCerts, TlsConfig},
};
use url::Url;

const MANIFEST_TYPES: &str =
    "application/vnd.oci.image.manifest.v1+json, application/vnd.docker.distribution.manifest.v2+json";
const ANY_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json, \
    application/vnd.docker.distribution.manifest.v2+json, application/vnd.docker.distribution.manifest.list.v2+json";
pub const IMAGE_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const MAX_BYTES: u64 = 32 << 20;
const DOCKER_HUB: &str = "registry-1.docker.io";

#[derive(Debug, PartialEq)]
pub struct Reference {
    pub host: String,
    pub repository: String,
    /// A tag or a digest.
    pub version: String,
}

impl Reference {
    pub fn parse(text: &str) -> Result<Reference> {
        let shape = "write it like registry.example.com/team/users:1.0.0";
        let (host, rest) = text.strip_prefix("oci://").unwrap_or(text).split_once('/').context(shape)?;
        let (rest, digest) = rest.split_once('@').map_or((rest, None), |(rest, digest)| (rest, Some(digest)));
        let (repository, tag) = rest.split_once(':').unwrap_or((rest, "latest"));
        let is_word = |word: &str| {
            word.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
                && word.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        };
        let is_host = (host.contains(['.', ':']) || host == "localhost")
            && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-:[]".contains(c));
        ensure!(is_host && repository.split('/').all(is_word) && is_word(tag) && digest.is_none_or(is_digest), shape);
        let host = if host == "docker.io" { DOCKER_HUB } else { host };
        Ok(Reference { host: host.into(), repository: repository.into(), version: digest.unwrap_or(tag).into() })
    }

    fn is_on_loopback(&self) -> bool {
        let name = self.host.rsplit_once(':').map_or(self.host.as_str(), |(name, _)| name).trim_matches(['[', ']']);
        name == "localhost" || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    }
}

fn is_digest(text: &str) -> bool {
    text.strip_prefix("sha256:").is_some_and(|hex| hex.len() == 64 && hex.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn digest_of(bytes: &[u8]) -> String {
    format!("sha256:{}", sha256(bytes))
}

#[derive(Deserialize)]
pub struct Layer {
    digest: String,
}

pub struct Registry<'a> {
    reference: &'a Reference,
    scheme: &'static str,
    agent: Agent,
    /// What a token must allow.
    actions: &'static str,
    authorization: Option<String>,
}

impl<'a> Registry<'a> {
    pub fn new(reference: &'a Reference, plain_http: bool) -> Registry<'a> {
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .timeout_global(Some(Duration::from_secs(60)))
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
        if reference.is_on_loopback() {
            config = config.proxy(None);
        }
        let is_plain = plain_http || reference.is_on_loopback();
        let agent = config.https_only(!is_plain).build().into();
        Registry {
            reference,
            scheme: if is_plain { "http" } else { "https" },
            agent,
            actions: "pull",
            authorization: None,
        }
    }

    pub fn for_pushing(self) -> Registry<'a> {
        Registry { actions: "pull,push", ..self }
    }

    /// Of any kind, since a registry hides the kinds that were not asked for.
    pub fn has_manifest(&mut self) -> Result<bool> {
        let response =
            self.send(Method::GET, &self.url("manifests", &self.reference.version), ("accept", ANY_MANIFEST), &[])?;
        if response.status() == 404 { Ok(false) } else { self.body(response).map(|_| true) }
    }

    pub fn put_blob(&mut self, bytes: &[u8]) -> Result<()> {
        let (uploads, content) = (self.url("blobs", "uploads/"), ("content-type", "application/octet-stream"));
        let started = self.send(Method::POST, &uploads, content, &[])?;
        let location = started.headers().get("location").and_then(|it| it.to_str().ok()).map(String::from);
        self.body(started)?;
        let mut url = Url::parse(&uploads)?.join(&location.context("the registry names no place for an upload")?)?;
        url.query_pairs_mut().append_pair("digest", &digest_of(bytes));
        let response = self.send(Method::PUT, url.as_str(), content, bytes)?;
        self.body(response).map(drop)
    }

    pub fn put_manifest(&mut self, bytes: &[u8]) -> Result<()> {
        let url = self.url("manifests", &self.reference.version);
        let response = self.send(Method::PUT, &url, ("content-type", IMAGE_MANIFEST), bytes)?;
        self.body(response).map(drop)
    }

    pub fn layers(&mut self) -> Result<Vec<Layer>> {
        #[derive(Deserialize)]
        struct Artifact {
            layers: Vec<Layer>,
        }
        let manifest = self.fetch("manifests", &self.reference.version)?;
        Ok(serde_json::from_slice::<Artifact>(&manifest).context("it is not an artifact with layers")?.layers)
    }

    pub fn blob(&mut self, layer: &Layer) -> Result<Vec<u8>> {
        ensure!(is_digest(&layer.digest), "a layer's digest is not SHA-256");
        self.fetch("blobs", &layer.digest)
    }

    fn fetch(&mut self, collection: &str, name: &str) -> Result<Vec<u8>> {
        let response = self.send(Method::GET, &self.url(collection, name), ("accept", MANIFEST_TYPES), &[])?;
        let bytes = self.body(response)?;
        ensure!(
            name.strip_prefix("sha256:").is_none_or(|hex| hex == sha256(&bytes)),
            "{name} has other contents than its digest says"
        );
        Ok(bytes)
    }

    fn url(&self, collection: &str, name: &str) -> String {
        format!("{}://{}/v2/{}/{collection}/{name}", self.scheme, self.reference.host, self.reference.repository)
    }

    /// Logs in if it is asked to. An upload that is sent on to another server gets no credential.
    fn send(&mut self, method: Method, url: &str, header: (&str, &str), body: &[u8]) -> Result<Response<Body>> {
        let is_registry = Url::parse(url)?.origin() == Url::parse(&self.url("", ""))?.origin();
        let agent = self.agent.clone();
        let attempt = |authorization: Option<&str>| -> Result<_> {
            let mut request = Request::builder().method(method.clone()).uri(url).header(header.0, header.1);
            if let Some(authorization) = authorization.filter(|_| is_registry) {
                request = request.header("authorization", authorization);
            }
            Ok(if method == Method::GET { agent.run(request.body(())?) } else { agent.run(request.body(body)?) }?)
        };
        let response = attempt(self.authorization.as_deref())?;
        match response.headers().get("www-authenticate").filter(|_| response.status() == 401 && is_registry) {
            Some(challenge) => self.authorization = self.answer(challenge.to_str()?)?,
            None => return Ok(response),
        }
        attempt(self.authorization.as_deref())
    }

    fn body(&self, mut response: Response<Body>) -> Result<Vec<u8>> {
        match response.status().as_u16() {
            200..=202 => Ok(response.body_mut().with_config().limit(MAX_BYTES).read_to_vec()?),
            401 | 403 => bail!("the registry refuses access; run docker login {}", self.reference.host),
            404 => bail!("the registry has no such repository or tag"),
            _ => bail!("the registry answered {}", response.status()),
        }
    }

    /// The `Authorization` that a challenge asks for, with the credentials that Docker or Podman has stored.
    fn answer(&self, challenge: &str) -> Result<Option<String>> {
        let server =
            if self.reference.host == DOCKER_HUB { "https://index.docker.io/v1/" } else { &self.reference.host };
        let stored =
            docker_credential::get_credential(server).or_else(|_| docker_credential::get_podman_credential(server));
        let basic = match stored {
            Ok(DockerCredential::UsernamePassword(user, password)) => {
                Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
            }
            _ => None,
        };
        let Some((_, rest)) = challenge.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Ok(basic);
        };
        let parameters = challenge_parameters(rest);
        let realm = parameters.get("realm").context("the registry asks for a token, but not from where")?;
        let scope = format!("repository:{}:{}", self.reference.repository, self.actions);
        let query = [("service", parameters.get("service").copied().unwrap_or_default()), ("scope", &scope)];
        let mut request = self.agent.get(*realm).query_pairs(query);
        if let Some(basic) = basic {
            request = request.header("authorization", basic);
        }
        let grant: Value = serde_json::from_slice(&self.body(request.call()?)?)?;
        Ok(grant["token"].as_str().or(grant["access_token"].as_str()).map(|token| format!("Bearer {token}")))
    }
}

/// `realm="a",scope="b,c"`.
fn challenge_parameters(text: &str) -> BTreeMap<&str, &str> {
    let parts: Vec<_> = text.split('"').collect();
    parts.chunks_exact(2).map(|pair| (pair[0].trim_matches([',', ' ', '=']), pair[1])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_read_back_and_noise_never_leaves_the_repository() {
        let mut random = fastrand::Rng::with_seed(1);
        let digest = format!("sha256:{}", sha256(b""));
        for _ in 0..2000 {
            let host = random.choice(["localhost", "r.example.com", "127.0.0.1:5000", "[::1]:5000"]).unwrap();
            let repository = random.choice(["a", "a/b-c", "a/b/c.d"]).unwrap();
            let endings = [("".into(), "latest"), (":1.0".into(), "1.0"), (format!(":1@{digest}"), digest.as_str())];
            let (ending, version): (String, _) = random.choice(endings).unwrap();
            let expected = Reference { host: host.into(), repository: repository.into(), version: version.into() };
            assert_eq!(Reference::parse(&format!("{host}/{repository}{ending}")).unwrap(), expected);

            let noise: String =
                (0..6).map(|_| random.choice(["a", "/", "..", ":", "@", "?", "#", "%"]).unwrap()).collect();
            if let Ok(Reference { repository, version, .. }) = Reference::parse(&format!("{host}/{noise}")) {
                let path = format!("/{repository}/{version}");
                assert!(!path.contains("/..") && !path.contains(['?', '#', '%', '@']), "{noise}");
            }
        }
    }

    #[test]
    fn a_challenge_may_hold_commas_in_its_values() {
        let parameters = challenge_parameters(r#"realm="https://a/token", scope="repository:a:pull,push",service="s""#);
        assert_eq!((parameters["realm"], parameters["service"]), ("https://a/token", "s"));
    }
}
