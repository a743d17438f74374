//! A Store as DataKit's SDK reads it: one connection string.

use std::{collections::BTreeMap, net::Ipv6Addr};

use datakit_spec::{
    StoreSettings, postgres,
    url::{Url, percent_encode},
};
use serde_json::Value;

use super::{
    run_spec::StoreAccess,
    template::{Piece, pieces},
};

const ACCESS_KEY: [&str; 2] = ["accessKeyId", "access_key_id"];
const SECRET_KEY: [&str; 2] = ["secretAccessKey", "secret_access_key"];
/// The variables that an S3 plugin reads, and the settings of a Store that give them.
pub const S3_CREDENTIALS: [(&str, [&str; 2]); 3] = [
    ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
    ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
    ("AWS_SESSION_TOKEN", ["sessionToken", "session_token"]),
];

/// Puts the value of each variable in its place. The error is the name of one that has none.
pub fn fill(pieces: &[Piece], lookup: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let value = |name: &String| lookup(name).ok_or_else(|| name.clone());
    let texts = pieces.iter().map(|piece| match piece {
        Piece::Text(text) => Ok(text.clone()),
        Piece::Variable(name) => value(name),
        Piece::Encoded(name) => value(name).map(|value| percent_encode(&value)),
    });
    texts.collect()
}

/// A path as the file plugins make a table's name of it: `data/Order-Lines` is `data_order_lines`. Globs stay globs.
pub fn table_words(path: &str) -> String {
    let words =
        path.split(|it: char| !it.is_ascii_alphanumeric() && !"*?".contains(it)).filter(|word| !word.is_empty());
    Vec::from_iter(words).join("_").to_lowercase()
}

impl StoreAccess {
    /// Whether its Connector's type is PostgreSQL.
    pub fn is_postgres(&self) -> bool {
        postgres::POSTGRES.is(&self.type_)
    }

    /// The first of `keys` that `secrets` or `connection` has, as text that may hold variables.
    pub fn field(&self, keys: &[&str]) -> Option<String> {
        keys.iter().find_map(|key| self.secrets.get(*key).cloned().or_else(|| as_text(self.connection.get(*key)?)))
    }

    /// The connection string as a client of the database takes it. libpq refuses the `schema` of DataKit's form.
    pub fn client_dsn(&self) -> Vec<Piece> {
        let mut access = self.clone();
        access.connection.retain(|key, _| !(self.is_postgres() && key == "schema"));
        access.dsn()
    }

    /// A connection string of this Store as a URL, if it is one or means the same as one.
    pub fn as_url(&self, dsn: &str) -> Option<String> {
        keywords_as_url(dsn).filter(|_| self.is_postgres()).or_else(|| Url::parse(dsn).map(|_| dsn.into()))
    }

    /// The value of `DK_STORE_DSN_<NAME>`.
    pub fn dsn(&self) -> Vec<Piece> {
        if let Some(text) = self.field(&["connection_string"]) {
            // Keywords have their own quoting, which neither the kubelet nor a Piece can apply to a value.
            let has_variable = pieces(&text).iter().any(|piece| !matches!(piece, Piece::Text(_)));
            return match keywords(&text).filter(|_| self.is_postgres() && has_variable) {
                Some(pairs) => keyword_url(&pairs, encoded),
                None => in_place(&text),
            };
        }
        let mut url = UrlBuilder { store: self, pieces: Vec::new() };
        match self.type_.as_str() {
            _ if self.is_postgres() => {
                url.text("postgresql://");
                url.user(&["username", "user"], &["password"]);
                url.host();
                url.raw(":", &["port"]);
                url.encoded("/", &["database", "dbname"]);
                url.query(["sslmode", "schema"]);
            }
            "s3" => {
                url.text("s3://");
                url.user(&ACCESS_KEY, &SECRET_KEY);
                url.encoded("", &["bucket"]);
                url.query(["region", "endpoint"]);
            }
            "kafka" => {
                url.text("kafka://");
                url.user(&["username", "sasl_username"], &["password", "sasl_password"]);
                url.raw("", &["brokers", "bootstrapServers"]);
                url.text("/");
            }
            other => {
                url.text(&format!("{other}:"));
                let mut settings = BTreeMap::new();
                self.connection.iter().for_each(|(key, value)| flatten(key.clone(), value, &mut settings));
                settings.extend(self.secrets.clone());
                url.pieces.extend(query(settings, encoded));
            }
        }
        url.pieces
    }

    /// Credentials that a plugin takes only from its environment.
    pub fn plugin_environment(&self) -> Vec<(&'static str, Vec<Piece>)> {
        if self.type_ != "s3" {
            return Vec::new();
        }
        S3_CREDENTIALS.into_iter().filter_map(|(name, keys)| Some((name, pieces(&self.field(&keys)?)))).collect()
    }
}

impl StoreSettings for StoreAccess {
    fn written(&self, keys: &[&str]) -> Option<String> {
        self.field(keys)
    }

    fn public(&self, keys: &[&str]) -> Option<String> {
        self.field(keys)
            .filter(|value| !value.contains("${") && !keys.iter().any(|key| self.secrets.contains_key(*key)))
    }
}

fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => Some(items.iter().filter_map(as_text).collect::<Vec<_>>().join(",")),
        other => Some(other.to_string()),
    }
}

/// Nested settings get dotted keys. As JSON, they would be text that is parsed after the values are put in.
fn flatten(key: String, value: &Value, into: &mut BTreeMap<String, String>) {
    match value {
        Value::Object(map) => map.iter().for_each(|(name, item)| flatten(format!("{key}.{name}"), item, into)),
        Value::Array(items) if items.iter().any(|item| item.is_object() || item.is_array()) => {
            items.iter().enumerate().for_each(|(index, item)| flatten(format!("{key}.{index}"), item, into));
        }
        scalars => into.extend(as_text(scalars).map(|text| (key, text))),
    }
}

/// The user's own text. In a URL the values are encoded, except for those of the host and port.
pub fn in_place(text: &str) -> Vec<Piece> {
    let mut pieces = pieces(text);
    let Some(Piece::Text(start)) = pieces.first().filter(|_| Url::parse(text).is_some()) else { return pieces };
    let authority = start.find("://").map_or(0, |at| at + 3);
    let (mut host, mut path) = (0, pieces.len());
    for (index, piece) in pieces.iter().enumerate() {
        let Piece::Text(text) = piece else { continue };
        let text = if index == 0 { &text[authority..] } else { text };
        let end = text.find(['/', '?', ';', '#']);
        if text[..end.unwrap_or(text.len())].contains('@') {
            host = index;
        }
        if end.is_some() {
            path = index;
            break;
        }
    }
    for (_, piece) in pieces.iter_mut().enumerate().filter(|(index, _)| !(host..path).contains(index)) {
        if let Piece::Variable(name) = piece {
            *piece = Piece::Encoded(std::mem::take(name));
        }
    }
    pieces
}

/// The URL that means the same to PostgreSQL as `host=db password='a b'`, if `text` has that form.
pub fn keywords_as_url(text: &str) -> Option<String> {
    fill(&keyword_url(&keywords(text)?, |value| vec![Piece::Text(percent_encode(value))]), |_| None).ok()
}

fn keyword_url(pairs: &[(String, String)], encode: fn(&str) -> Vec<Piece>) -> Vec<Piece> {
    [vec![Piece::Text("postgresql:///".into())], query(pairs.to_vec(), encode)].concat()
}

fn keywords(text: &str) -> Option<Vec<(String, String)>> {
    let (mut pairs, mut rest) = (Vec::new(), text.trim_start());
    while pairs.is_empty() || !rest.is_empty() {
        let (key, after) = rest.split_once('=').map(|(key, after)| (key.trim_end(), after.trim_start()))?;
        if key.is_empty() || !key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return None;
        }
        let is_quoted = after.starts_with('\'');
        let (mut characters, mut value) = (after[usize::from(is_quoted)..].chars(), String::new());
        loop {
            match characters.next() {
                None if is_quoted => return None,
                None => break,
                Some('\'') if is_quoted => break,
                Some(space) if space.is_ascii_whitespace() && !is_quoted => break,
                Some('\\') => value.extend(characters.next()),
                Some(other) => value.push(other),
            }
        }
        pairs.push((key.into(), value));
        rest = characters.as_str().trim_start();
    }
    Some(pairs)
}

fn encoded(text: &str) -> Vec<Piece> {
    let encode = |piece| match piece {
        Piece::Text(text) => Piece::Text(percent_encode(&text)),
        Piece::Variable(name) | Piece::Encoded(name) => Piece::Encoded(name),
    };
    pieces(text).into_iter().map(encode).collect()
}

fn query(pairs: impl IntoIterator<Item = (String, String)>, encode: fn(&str) -> Vec<Piece>) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for (key, value) in pairs {
        let separator = if pieces.is_empty() { '?' } else { '&' };
        pieces.push(Piece::Text(format!("{separator}{}=", percent_encode(&key))));
        pieces.extend(encode(&value));
    }
    pieces
}

struct UrlBuilder<'a> {
    store: &'a StoreAccess,
    pieces: Vec<Piece>,
}

impl UrlBuilder<'_> {
    fn text(&mut self, text: &str) {
        self.pieces.push(Piece::Text(text.into()));
    }

    fn host(&mut self) {
        match self.store.field(&["host"]) {
            Some(address) if address.parse::<Ipv6Addr>().is_ok() => self.text(&format!("[{address}]")),
            Some(socket) if socket.starts_with('/') => self.pieces.extend(encoded(&socket)),
            _ => self.raw("", &["host"]),
        }
    }

    /// For hosts and ports, whose colons and commas are syntax.
    fn raw(&mut self, before: &str, keys: &[&str]) {
        if let Some(value) = self.store.field(keys) {
            self.text(before);
            self.pieces.extend(pieces(&value.replace(' ', "")));
        }
    }

    fn encoded(&mut self, before: &str, keys: &[&str]) -> bool {
        let Some(value) = self.store.field(keys) else { return false };
        self.text(before);
        self.pieces.extend(encoded(&value));
        true
    }

    fn user(&mut self, name: &[&str], password: &[&str]) {
        if self.encoded("", name) | self.encoded(":", password) {
            self.text("@");
        }
    }

    fn query<const N: usize>(&mut self, keys: [&str; N]) {
        let pairs = keys.into_iter().filter_map(|key| Some((key.into(), self.store.field(&[key])?)));
        self.pieces.extend(query(pairs, encoded));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Every variable is `a:b c`.
    fn dsn(type_: &str, connection: Value) -> String {
        let connection = serde_json::from_value(connection).unwrap();
        let store = StoreAccess { type_: type_.into(), connection, ..StoreAccess::default() };
        fill(&store.dsn(), |_| Some("a:b c".into())).unwrap()
    }

    #[test]
    fn builds_the_form_of_each_type() {
        let postgres = json!({"host": "db", "port": 1, "dbname": "d", "user": "u@", "password": "${P}", "schema": "s"});
        let nested = json!({"tls": {"key": "${P}"}, "zones": ["a", "b"], "peers": [{"n": 1}], "none": null});
        let cases = [
            ("postgres", postgres, "postgresql://u%40:a%3Ab%20c@db:1/d?schema=s"),
            ("postgres", json!({"host": "fd00::1", "port": 1}), "postgresql://[fd00::1]:1"),
            ("postgres", json!({"host": "/run/pg"}), "postgresql://%2Frun%2Fpg"),
            (
                "s3",
                json!({"bucket": "b", "region": "r", "endpoint": "http://e"}),
                "s3://b?region=r&endpoint=http%3A%2F%2Fe",
            ),
            ("kafka", json!({"brokers": ["a:1", "b:2"]}), "kafka://a:1,b:2/"),
            ("kafka", json!({"bootstrapServers": "a:1, b:2"}), "kafka://a:1,b:2/"),
            ("other", nested, "other:?peers.0.n=1&tls.key=a%3Ab%20c&zones=a%2Cb"),
        ];
        for (type_, connection, expected) in cases {
            assert_eq!(dsn(type_, connection), expected);
        }
    }

    #[test]
    fn a_connection_string_stands_but_for_what_its_values_need() {
        let cases = [
            ("${ALL}", "a:b c"),
            ("host=db password='x y'", "host=db password='x y'"),
            (
                "postgres://${U}:${P}@${HOST}/${DB}?x=@${X}",
                "postgres://a%3Ab%20c:a%3Ab%20c@a:b c/a%3Ab%20c?x=@a%3Ab%20c",
            ),
            ("postgres://${HOST}", "postgres://a:b c"),
            ("host = db password='${P}'", "postgresql:///?host=db&password=a%3Ab%20c"),
            ("user=$${U} password=${P}", "postgresql:///?user=%24%7BU%7D&password=a%3Ab%20c"),
        ];
        for (text, expected) in cases {
            assert_eq!(dsn("postgres", json!({"connection_string": text})), expected);
        }
    }

    #[test]
    fn any_quoted_keyword_value_reaches_the_url_unchanged() {
        let mut random = fastrand::Rng::with_seed(10);
        for _ in 0..1000 {
            let character = |_| random.choice(['a', ' ', '\'', '\\', '=', '&', '$', '{', 'é']).unwrap();
            let value: String = (0..6).map(character).collect();
            let text = format!("password='{}' port=1", value.replace('\\', r"\\").replace('\'', r"\'"));
            assert_eq!(
                keywords_as_url(&text),
                Some(format!("postgresql:///?password={}&port=1", percent_encode(&value)))
            );
        }
        for text in ["", "postgres://h?a=b", "a='open", "a=1 b"] {
            assert_eq!(keywords_as_url(text), None, "{text}");
        }
    }

    #[test]
    fn filling_names_the_variable_that_has_no_value() {
        assert_eq!(fill(&pieces("a${B}"), |_| None), Err("B".into()));
    }
}
