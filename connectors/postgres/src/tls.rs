//! `sslmode`, as libpq means it.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use datakit_connector::{Cause, Environment};
use datakit_connector_tls::{self as tls, Client, TlsStream, Trust};
use postgres_protocol::message::frontend;
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpStream, UnixStream},
};
use tokio_postgres::config::SslMode;
use tokio_util::either::Either;
use x509_cert::der::Decode;

use crate::conninfo::ConnectionInfo;

/// The driver reads 8 KiB at a time, which would be a system call each.
pub const READ_BUFFER_BYTES: usize = 256 << 10;

pub type Socket = BufReader<Either<TcpStream, UnixStream>>;
pub type Stream = Either<TlsStream<Socket>, Socket>;

#[derive(Clone)]
pub struct Tls {
    /// What to ask the server for, in turn.
    pub attempts: &'static [SslMode],
    client: Client,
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
        let trust =
            match (given.map(|pem| tls::certificates(&pem)).transpose().context("cannot read sslrootcert")?, mode) {
                (roots, "verify-full") => Trust::NamedBy(roots.unwrap_or_else(tls::system_certificates)),
                (Some(roots), _) => Trust::SignedBy(roots),
                (None, "verify-ca") => {
                    bail!("sslmode=verify-ca needs sslrootcert, the certificate of the server's authority")
                }
                (None, _) => Trust::Anyone,
            };
        let identity = match if mode == "disable" { None } else { pem("sslcert", "postgresql.crt")? } {
            Some(chain) => {
                let key = pem("sslkey", "postgresql.key")?.context("sslcert needs sslkey")?;
                let key = tls::private_key(&key).context("cannot read sslkey")?;
                Some((tls::certificates(&chain).context("cannot read sslcert")?, key))
            }
            None => None,
        };
        Ok(Tls { attempts, client: Client::new(trust, identity)? })
    }

    /// Asks the server for TLS, unless `mode` disables it.
    pub async fn start(&self, mut socket: Socket, host: &str, mode: SslMode) -> Result<Stream> {
        if mode != SslMode::Disable {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await?;
            if socket.read_u8().await? == b'S' {
                return Ok(Either::Left(self.client.connect(host, socket).await?));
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

/// With no parameter, the file that libpq would take.
fn pem(info: &ConnectionInfo, key: &str, usual: &str, environment: &Environment) -> Result<Option<Vec<u8>>> {
    match info.get(key) {
        Some(setting) => tls::pem(setting).map(Some),
        None => {
            let path = environment.get("HOME").map(|home| PathBuf::from_iter([home, ".postgresql", usual]));
            Ok(path.and_then(|path| std::fs::read(path).ok()))
        }
    }
}

pub fn buffered(socket: Either<TcpStream, UnixStream>) -> Socket {
    BufReader::with_capacity(READ_BUFFER_BYTES, socket)
}
