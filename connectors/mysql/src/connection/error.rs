//! What the server refuses, and which of that may pass.

use std::fmt;

use datakit_connector::{Cause, Error};

pub const LOCK_WAIT_TIMEOUT: u16 = 1205;
pub const LOG_UNAVAILABLE: u16 = 1236;

/// It is the innermost cause of each error that the server sends.
#[derive(Debug)]
struct ServerError {
    code: u16,
    message: String,
}

impl fmt::Display for ServerError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} (error {})", self.message, self.code)
    }
}

impl std::error::Error for ServerError {}

pub fn code(error: &anyhow::Error) -> Option<u16> {
    Some(error.downcast_ref::<ServerError>()?.code)
}

/// Whether the user lacks a grant.
pub fn is_denied(error: &anyhow::Error) -> bool {
    matches!(code(error), Some(1044 | 1045 | 1142 | 1143 | 1227))
}

pub fn of_packet(packet: &[u8]) -> anyhow::Error {
    let (code, rest) =
        packet[1..].split_first_chunk().map_or((0, packet), |(code, rest)| (u16::from_le_bytes(*code), rest));
    let message = rest.strip_prefix(b"#").and_then(|rest| rest.get(5..)).unwrap_or(rest);
    let error = ServerError { code, message: String::from_utf8_lossy(message).into() };
    match code {
        // Too many connections, a shutdown, a deadlock, and a session that was killed or timed out.
        1040 | 1203 | 1053 | 1213 | 1317 | 1927 | 4031 => Error::Transient(error.to_string()).into(),
        1412 => Error::Outdated(error.to_string()).into(),
        _ => error.into(),
    }
}

/// Of an error that came during the login.
pub fn diagnose(error: anyhow::Error) -> anyhow::Error {
    let cause = match code(&error) {
        Some(1045 | 1698) => Cause::Login,
        Some(1044 | 1049) => Cause::Database,
        Some(1130) => Cause::Admission,
        Some(3159) => Cause::Tls,
        _ => return error,
    };
    error.context(cause.with("cannot log in"))
}
