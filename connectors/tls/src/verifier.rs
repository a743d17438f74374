//! Judges a server's certificate as databases' own clients do, which is more leniently than a browser.

use rustls::{
    DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::der::{Decode, oid::ObjectIdentifier};

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
const ALTERNATIVE_NAMES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.17");

#[derive(Debug)]
pub struct Verifier {
    /// With none, the connection is encrypted and the server is taken on trust.
    pub roots: Option<Vec<CertificateDer<'static>>>,
    pub checks_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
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

/// They take the common name of a certificate that has no other.
fn is_named_only_by(fields: &x509_cert::TbsCertificate, host: &str) -> bool {
    let mut attributes = fields.subject.0.iter().flat_map(|name| name.0.iter());
    !fields.extensions.iter().flatten().any(|extension| extension.extn_id == ALTERNATIVE_NAMES)
        && attributes.any(|it| it.oid == COMMON_NAME && it.value.value().eq_ignore_ascii_case(host.as_bytes()))
}
