//! TLS for the database connectors, which start it in the middle of a conversation.

mod verifier;

use std::sync::Arc;

use anyhow::{Context, Result};
use datakit_connector::Cause;
use rustls::{
    ClientConfig, crypto,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
pub use tokio_rustls::client::TlsStream;

use self::verifier::Verifier;

/// A chain, or some authorities.
pub type Certificates = Vec<CertificateDer<'static>>;

/// Which servers are accepted.
pub enum Trust {
    /// The connection is only encrypted.
    Anyone,
    /// One of these has signed its certificate.
    SignedBy(Certificates),
    /// And that has the host's name.
    NamedBy(Certificates),
}

/// One Store's side of a handshake.
#[derive(Clone)]
pub struct Client(TlsConnector);

impl Client {
    /// `identity` is our own chain and key, for a server that asks.
    pub fn new(trust: Trust, identity: Option<(Certificates, PrivateKeyDer<'static>)>) -> Result<Client> {
        let (roots, checks_name) = match trust {
            Trust::Anyone => (None, false),
            Trust::SignedBy(roots) => (Some(roots), false),
            Trust::NamedBy(roots) => (Some(roots), true),
        };
        #[expect(deprecated, reason = "ring is the one provider of the workspace")]
        let provider = Arc::new(crypto::ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { roots, checks_name, algorithms }));
        let config = match identity {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key)?,
            None => builder.with_no_client_auth(),
        };
        Ok(Client(Arc::new(config).into()))
    }

    /// Makes the handshake.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(&self, host: &str, socket: S) -> Result<TlsStream<S>> {
        self.0.connect(host.to_owned().try_into()?, socket).await.context(Cause::Tls.with("the TLS handshake failed"))
    }
}

/// A setting names a file, or is the PEM text itself, which a Secret can give with no volume.
pub fn pem(setting: &str) -> Result<Vec<u8>> {
    Ok(if setting.contains("-----BEGIN") { setting.into() } else { std::fs::read(setting)? })
}

/// At least one.
pub fn certificates(pem: &[u8]) -> Result<Certificates> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).context("it holds no PEM certificate")
}

/// The first.
pub fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem).ok().context("it is not an unencrypted PEM key")
}

/// The authorities that the machine trusts.
pub fn system_certificates() -> Certificates {
    rustls_native_certs::load_native_certs().certs
}
