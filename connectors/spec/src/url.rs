//! The parts of a Store's URL.
//!
//! A URL library refuses what these hold in practice: several hosts, `${VAR}` for a host or a port, and a bare `@` or
//! `#` in a password.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Nothing in it is decoded, and a part that is absent is empty.
#[derive(Debug, Default, PartialEq)]
pub struct Url<'a> {
    /// Before `://`.
    pub scheme: &'a str,
    /// All that follows, up to the query.
    pub rest: &'a str,
    /// Of the login.
    pub user: &'a str,
    /// Of the login.
    pub password: &'a str,
    /// The hosts and their ports.
    pub authority: &'a str,
    /// After the first `/`, if there is one.
    pub path: Option<&'a str>,
    /// After the first `?`.
    pub query: &'a str,
}

impl<'a> Url<'a> {
    /// None unless it starts with a scheme and `://`.
    pub fn parse(text: &'a str) -> Option<Url<'a>> {
        let is_scheme = |text: &str| text.chars().all(|it| it.is_ascii_alphanumeric() || "+-.:".contains(it));
        let (scheme, rest) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme))?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (authority, path) = place.split_once('/').map_or((place, None), |(hosts, path)| (hosts, Some(path)));
        Some(Url { scheme, rest, user, password, authority, path, query })
    }

    /// Each host without its brackets, and its port.
    pub fn addresses(&self) -> impl Iterator<Item = (&'a str, Option<&'a str>)> + use<'a> {
        self.authority.split(',').map(|address| {
            let parts = address.rsplit_once(':').filter(|_| !address.ends_with(']'));
            (parts.map_or(address, |(host, _)| host).trim_matches(['[', ']']), parts.map(|(_, port)| port))
        })
    }

    /// Those of the query. One with no `=` has no value.
    pub fn pairs(&self) -> impl Iterator<Item = (&'a str, Option<&'a str>)> + use<'a> {
        let pairs = self.query.split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').map_or((pair, None), |(key, value)| (key, Some(value))))
    }
}

/// Escapes a value for any part of a URL.
pub fn percent_encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Undoes [`percent_encode`]. Bytes that are not UTF-8 are replaced.
pub fn percent_decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_ends_at_the_last_at_sign_and_hosts_may_be_several() {
        let url = Url::parse("postgres://u:p@s#s@[::1]:1,${HOST},[::2]/app?a=b=c&&d").unwrap();
        assert_eq!((url.user, url.password, url.path), ("u", "p@s#s", Some("app")));
        assert_eq!(Vec::from_iter(url.addresses()), [("::1", Some("1")), ("${HOST}", None), ("::2", None)]);
        assert_eq!(Vec::from_iter(url.pairs()), [("a", Some("b=c")), ("d", None)]);
        assert_eq!(Url::parse("host=db password=a://b"), None);
    }
}
