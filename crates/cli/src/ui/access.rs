//! Who may read the page, and who may act. The host and the origin keep out other sites, and the token other users of
//! the machine.

use anyhow::{Context, Result};
use hyper::{HeaderMap, header};
use rustls::crypto::CryptoProvider;
use sha2::{Digest, Sha256};

const TOKEN_HEADER: &str = "x-dk-token";

pub fn new_token() -> Result<String> {
    let mut bytes = [0; 16];
    let filled = CryptoProvider::get_default().and_then(|provider| provider.secure_random.fill(&mut bytes).ok());
    filled.context("the system gave no random bytes").map(|()| format!("{:032x}", u128::from_be_bytes(bytes)))
}

pub fn has_token(headers: &HeaderMap, token: &str) -> bool {
    // How long it takes to compare two hashes says nothing of the token.
    Sha256::digest(text(headers, TOKEN_HEADER)) == Sha256::digest(token)
}

/// A foreign site can point a name of its own at loopback, and its pages could then read ours.
pub fn is_addressed_to_loopback(headers: &HeaderMap) -> bool {
    let host = text(headers, header::HOST.as_str());
    // Any port will do, since a tunnel may change it.
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    ["127.0.0.1", "localhost", "[::1]"].iter().any(|ours| name.eq_ignore_ascii_case(ours))
}

/// Why a request may not act, whatever its token.
pub fn action_refusal(headers: &HeaderMap, allows_actions: bool) -> Option<&'static str> {
    if !allows_actions {
        return Some("this page is read-only; start it with --allow-actions");
    }
    let origin = text(headers, header::ORIGIN.as_str()).strip_prefix("http://");
    (origin != Some(text(headers, header::HOST.as_str()))).then_some("actions are taken only from this page")
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
