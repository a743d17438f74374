//! `sslmode`, as libpq means it.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use datakit_connector::{Cause, Environment};
use postgres_protocol::message::frontend;
use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpStream, UnixStream},
};
use tokio_postgres::config::SslMode;
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;
use x509_cert::der::{Decode, oid::ObjectIdentifier};

use crate::conninfo::ConnectionInfo;

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
const ALTERNATIVE_NAMES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.17");

/// The driver reads 8 KiB at a time, which would be a system call each.
pub const READ_BUFFER_BYTES: usize = 256 << 10;

pub type Socket = BufReader<Either<TcpStream, UnixStream>>;
pub type Stream = Either<TlsStream<Socket>, Socket>;

#[derive(Clone)]
pub struct Tls {
    /// What to ask the server for, in turn.
    pub attempts: &'static [SslMode],
    config: Arc<ClientConfig>,
}

impl Tls {
    pub fn new(info: &ConnectionInfo, environment: &Environment) -> Result<Tls> {
        let trusts_system = info.get("sslrootcert") == Some("system");
        let mode = info.get("sslmode").unwrap_or(if trusts_system { "verify-full" } else { "prefer" });
        let attempts: &[_] = match mode {
            "disable" => &[SslMode::Disable],
            "allow" => &[SslMode::Disable, SslMode::Require],
            "prefer" => &[SslMode::Prefer, SslMode::Disable],
            "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
            _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
        };
        ensure!(!trusts_system || mode == "verify-full", "sslrootcert=system needs sslmode=verify-full");
        let pem = |key, usual| pem(info, key, usual, environment).with_context(|| format!("cannot read {key}"));
        let given = if trusts_system || mode == "disable" { None } else { pem("sslrootcert", "root.crt")? };
        let roots = match (given, mode) {
            (Some(pem), _) => Some(certificates(&pem).context("cannot read sslrootcert")?),
            (None, "verify-full") => Some(rustls_native_certs::load_native_certs().certs),
            (None, "verify-ca") => {
                bail!("sslmode=verify-ca needs sslrootcert, the certificate of the server's authority")
            }
            (None, _) => None,
        };
        #[expect(deprecated, reason = "ring is the one provider of the workspace")]
        let provider = Arc::new(crypto::ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier {
                roots,
                checks_name: mode == "verify-full",
                algorithms,
            }));
        let config = match if mode == "disable" { None } else { pem("sslcert", "postgresql.crt")? } {
            Some(chain) => {
                let key = pem("sslkey", "postgresql.key")?.context("sslcert needs sslkey")?;
                let key = PrivateKeyDer::from_pem_slice(&key).ok().context("sslkey is not an unencrypted PEM key")?;
                builder.with_client_auth_cert(certificates(&chain).context("cannot read sslcert")?, key)?
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Tls { attempts, config: Arc::new(config) })
    }

    /// Asks the server for TLS, unless `mode` disables it.
    pub async fn start(&self, mut socket: Socket, host: &str, mode: SslMode) -> Result<Stream> {
        if mode != SslMode::Disable {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await?;
            if socket.read_u8().await? == b'S' {
                let handshake = TlsConnector::from(self.config.clone()).connect(host.to_owned().try_into()?, socket);
                return Ok(Either::Left(handshake.await.context(Cause::Tls.with("the TLS handshake failed"))?));
            }
            ensure!(mode == SslMode::Prefer, Cause::Tls.with("the server does not support TLS"));
        }
        Ok(Either::Right(socket))
    }
}

/// What binds a login to an encrypted stream: the hash of the server's certificate, by the algorithm that signed it.
pub fn channel_binding(stream: &Stream) -> Option<Vec<u8>> {
    let Either::Left(encrypted) = stream else { return None };
    let certificate = encrypted.get_ref().1.peer_certificates()?.first()?;
    // With RSA, and with ECDSA.
    match x509_cert::Certificate::from_der(certificate).ok()?.signature_algorithm.oid.to_string().as_str() {
        "1.2.840.113549.1.1.5" | "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" => {
            Some(Sha256::digest(certificate).to_vec())
        }
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => Some(Sha384::digest(certificate).to_vec()),
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => Some(Sha512::digest(certificate).to_vec()),
        _ => None,
    }
}

/// A parameter names a file, or is the PEM text itself, which a Secret can give with no volume.
fn pem(info: &ConnectionInfo, key: &str, usual: &str, environment: &Environment) -> Result<Option<Vec<u8>>> {
    match info.get(key) {
        Some(text) if text.contains("-----BEGIN") => Ok(Some(text.into())),
        Some(path) => Ok(Some(std::fs::read(path)?)),
        None => {
            let path = environment.get("HOME").map(|home| PathBuf::from_iter([home, ".postgresql", usual]));
            Ok(path.and_then(|path| std::fs::read(path).ok()))
        }
    }
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).context("it holds no PEM certificate")
}

#[derive(Debug)]
struct Verifier {
    /// With none, the connection is encrypted and the server is taken on trust.
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        let fields = x509_cert::Certificate::from_der(certificate).ok().map(|it| it.tbs_certificate);
        let is_current =
            fields.as_ref().is_some_and(|it| it.validity.not_after.to_unix_duration().as_secs() >= now.as_secs());
        // A self-signed certificate may be its own authority, which the web's rules forbid.
        if !(roots.contains(certificate) && is_current) {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().cloned());
            verify_server_cert_signed_by_trust_anchor(&parsed, &store, intermediates, now, self.algorithms.all)?;
        }
        if self.checks_name && !fields.is_some_and(|fields| is_named_only_by(&fields, &name.to_str())) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signature(certificate, || crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signature(certificate, || crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Verifier {
    /// rustls cannot parse a version 1 certificate. Where any certificate would do, that is no reason to refuse one.
    fn signature(
        &self,
        certificate: &CertificateDer,
        verify: impl FnOnce() -> Result<HandshakeSignatureValid, Error>,
    ) -> Result<HandshakeSignatureValid, Error> {
        match ParsedCertificate::try_from(certificate) {
            Err(_) if self.roots.is_none() => Ok(HandshakeSignatureValid::assertion()),
            _ => verify(),
        }
    }
}

/// libpq takes the common name of a certificate that has no other.
fn is_named_only_by(fields: &x509_cert::TbsCertificate, host: &str) -> bool {
    let mut attributes = fields.subject.0.iter().flat_map(|name| name.0.iter());
    !fields.extensions.iter().flatten().any(|extension| extension.extn_id == ALTERNATIVE_NAMES)
        && attributes.any(|it| it.oid == COMMON_NAME && it.value.value().eq_ignore_ascii_case(host.as_bytes()))
}

pub fn buffered(socket: Either<TcpStream, UnixStream>) -> Socket {
    BufReader::with_capacity(READ_BUFFER_BYTES, socket)
}
